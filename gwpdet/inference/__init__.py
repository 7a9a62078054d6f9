"""Fitting a population to events."""
