"""This package has the links and likelihoods, each written once as an expression that runs as numpy or as SQL."""
