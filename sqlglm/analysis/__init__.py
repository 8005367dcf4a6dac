"""The analyses of a fitted model: its summary, tests, effects and measures of prediction."""
