"""The SQL of the passes over the rows, built as sqlglot trees."""
