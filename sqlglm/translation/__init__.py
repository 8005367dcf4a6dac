"""The writing of expressions, the package's own and the user's, as SQL in each dialect."""
