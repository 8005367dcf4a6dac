"""How the numerical libraries are loaded and run: scipy part by part, and BLAS on one thread."""
