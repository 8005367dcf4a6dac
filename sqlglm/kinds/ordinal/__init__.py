"""This package fits and scores cumulative probability models, or CPMs (Li, Chen and Shepherd)."""
