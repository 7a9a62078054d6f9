"""Fitting a population to events: reading their files, the likelihood, the sampler, and the results."""

from gwpdet.inference.events.loading import Events, load_events
from gwpdet.inference.fitting import fit
from gwpdet.inference.result import Fit, load_fit

__all__ = ["Events", "Fit", "fit", "load_events", "load_fit"]
