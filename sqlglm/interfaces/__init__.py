"""The ways in, besides the Python functions: the command line and its server, SQL, dbt and notebooks."""
