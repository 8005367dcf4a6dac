"""This package fits random effects and smooths: terms with a quadratic penalty whose weight is estimated."""
