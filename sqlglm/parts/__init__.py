"""This package holds kept representatives as data: a part, its rows in a table or a file, and that table as a source.

A part is a file, a table or a site, reduced to a few rows that stand for its own. estimators/kept makes and fits them.
"""
