"""This package is the fitter that every model shares: it maximises a likelihood, and diagnoses and records the fit."""
