"""The parsing of formula text into terms, and the coding of terms as design columns. Nothing here reads a database."""
