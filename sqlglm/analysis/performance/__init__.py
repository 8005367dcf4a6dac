"""The measures of how well a model predicts: metrics, lift, calibration and residuals."""
