"""The rewrites that give an expression the meaning that it has in R."""
