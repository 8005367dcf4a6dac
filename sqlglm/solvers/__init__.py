"""This package has the small problems that are solved in numpy once the database has returned its sums."""
