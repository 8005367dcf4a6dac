"""The SQL table functions: their registration, their macros, and the Python that answers their calls."""
