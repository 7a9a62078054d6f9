"""Fit a stored model to a file of real injections, with no recipe and no simulation."""
