"""Passes over a table's rows. Estimators ask `moments` for sums, which are taken in SQL, in numpy, or at sites."""
