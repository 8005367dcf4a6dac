"""Fitted models: their tables, summaries, predictions and saved form."""
