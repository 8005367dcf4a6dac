"""This package turns a source and a formula into rows, a design, a response and a pilot sample."""
