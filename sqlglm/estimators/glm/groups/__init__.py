"""A model for each group: by=."""
