"""The distinct rows of a table whose rows repeat, which one GROUP BY finds and every later pass may read instead.

A distinct row stands for the rows that agree on every input but the summed ones, such as a continuous response. The
manual calls it an exact representative (Li and Yang 2022, Corollary 3.1).
"""
