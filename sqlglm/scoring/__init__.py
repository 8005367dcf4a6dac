"""This package writes a fitted model's predictions as SQL in any dialect, and has Wald's tests and intervals."""
