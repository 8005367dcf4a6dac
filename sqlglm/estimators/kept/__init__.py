"""This package makes representatives that are kept in place of a part's rows, and fits a GLM to such parts.

A part keeps RASMR's representatives at some coefficients, its anchor, with its exact loss, score and curvature there.
The representatives' likelihood, with the curvature that they lose put back, then stands in for the part's own.
"""
