"""The report: a model as one HTML page, for a reader outside statistics."""
