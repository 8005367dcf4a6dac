"""Cumulative probability models (Li, Chen and Shepherd)."""
