"""Does a term matter: tests, profile intervals, and comparisons of models."""
