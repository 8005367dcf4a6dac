"""The loops that send coefficients in and take sums back."""
