"""Mass, spin, tilt and redshift models, written once for NumPy and JAX."""
