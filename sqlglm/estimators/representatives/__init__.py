"""This package has the methods that fit a GLM to one representative point for each block of rows.

They are mean (MR) and score-matching representatives (SMR; Li and Yang 2022), and response-aided score-matching
representatives (RASMR; Zheng, Li and Yang 2024).
"""
