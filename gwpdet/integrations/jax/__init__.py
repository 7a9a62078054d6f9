"""P(θ), ξ(Λ) and the hierarchical likelihood, as functions that `jit`, `vmap` and `grad` accept."""

from gwpdet.integrations.jax.emulator import JaxEmulator
from gwpdet.integrations.jax.likelihood import HierarchicalLikelihood, Likelihood, ReweightedInjections

__all__ = ["HierarchicalLikelihood", "JaxEmulator", "Likelihood", "ReweightedInjections"]
