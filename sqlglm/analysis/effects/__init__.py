"""The sizes of a model's effects: marginal effects, average predictions and the curves of terms."""
