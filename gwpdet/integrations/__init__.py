"""The integrations with JAX, gwpopulation and Dask. Each of those libraries is imported only when it is used."""
