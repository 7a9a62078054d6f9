"""JAX, gwpopulation and Dask. Each is imported only by those who use it."""
