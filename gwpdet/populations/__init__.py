"""Populations of binaries: models of their masses, spins, tilts and redshifts, and the ways to draw from them.

Each model is written once, for both NumPy and JAX. Its functions take `xp`, which is `numpy` or `jax.numpy`. JAX may
be tracing the numbers, so that code never branches on a value, and keeps both sides of every `where` finite.
"""
