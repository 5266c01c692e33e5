"""Models that JAX cannot trace: NumPy functions and external programs."""
