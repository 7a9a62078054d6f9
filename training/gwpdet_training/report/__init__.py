"""Scores and figures that compare a model with real injections."""
