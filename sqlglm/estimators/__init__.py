"""The estimators are the loops that send coefficients to the rows, take sums back and solve for a model."""
