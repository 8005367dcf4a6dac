"""The one fitter: a likelihood, its maximum, its diagnosis, its standard errors and its record."""
