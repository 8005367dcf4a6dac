"""Inference on a fitted model: tests, profile intervals, and comparisons of models."""
