"""How likely LIGO and Virgo were to detect a compact binary merger, or a population of them."""

from gwpdet.client import Client
from gwpdet.emulator import Emulator
from gwpdet.errors import (
    AssumptionWarning,
    ConvergenceError,
    GwpdetError,
    InvalidInputError,
    LimitError,
    ModelError,
    ServiceError,
    UnknownModelError,
)
from gwpdet.injections.check import check
from gwpdet.populations.density import Density
from gwpdet.version import VERSION

__version__ = VERSION

__all__ = [
    "AssumptionWarning",
    "Client",
    "ConvergenceError",
    "Density",
    "Emulator",
    "GwpdetError",
    "InvalidInputError",
    "LimitError",
    "ModelError",
    "ServiceError",
    "UnknownModelError",
    "check",
]
