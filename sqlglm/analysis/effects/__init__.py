"""How large an effect is: marginal effects, average predictions and the curves of terms."""
