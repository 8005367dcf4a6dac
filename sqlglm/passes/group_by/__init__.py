"""The SQL route, on which the database takes every sum by GROUP BY."""
