"""The control of the numerical libraries: scipy is imported part by part, and BLAS is kept to one thread."""
