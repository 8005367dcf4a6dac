"""Formula text to terms, and terms to design columns. Nothing here knows a database."""
