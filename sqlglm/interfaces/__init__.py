"""The interfaces other than the Python functions: the command line and its server, SQL, dbt and notebooks."""
