"""How well a model predicts: metrics, lift, calibration and residuals."""
