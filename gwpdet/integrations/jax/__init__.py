"""P(θ), ξ(Λ) and the hierarchical likelihood, as functions that `jit`, `vmap` and `grad` accept."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gwpdet.integrations.jax.emulator import JaxEmulator

if TYPE_CHECKING:
    from gwpdet.inference.likelihood import HierarchicalLikelihood, Likelihood, ReweightedInjections

__all__ = ["HierarchicalLikelihood", "JaxEmulator", "Likelihood", "ReweightedInjections"]


def __getattr__(name: str) -> Any:
    """Offer the likelihood here too. It is built on `JaxEmulator`, so it is imported only when it is asked for."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("gwpdet.inference.likelihood"), name)
