"""The kinds of model. Each fits itself, and supplies its own predictions, measures, tables and wording."""
