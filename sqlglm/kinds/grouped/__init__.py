"""`by=`: the kind that fits a model of any other kind to each group of rows."""
