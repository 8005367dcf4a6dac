"""The engines: one class for each database, which opens a source, runs a query and returns Arrow."""
