"""Reading tables of measurements. Nothing here imports JAX."""
