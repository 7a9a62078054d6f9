"""A fit with no spin model leaves the events' spins as their prior has them, so ξ must have those spins too."""

from typing import Any

from gwpdet.answers import Note, note
from gwpdet.binaries.table import TILTS
from gwpdet.errors import InvalidInputError
from gwpdet.injections.samples import Samples
from gwpdet.populations.density import Density
from gwpdet.populations.mixture import AnyPopulation, Mixture
from gwpdet.populations.spin import UniformSpin
from gwpdet.populations.tilt import AlignedTilt, IsotropicTilt

_FITTED = "The population has no spins, so masses and redshifts alone are fitted, and ξ is for"


def has_no_spins(population: AnyPopulation | Density) -> bool:
    """Whether a built-in population's are all zero. A Density fills in its own."""
    return not isinstance(population, Density) and all(part.spin.is_zero for _, part in population.components())


def with_spins_of_the_prior(
    population: AnyPopulation, events: Samples, injected_spins: set[str] | None
) -> tuple[AnyPopulation, list[Note]]:
    """The population for ξ, and a note on it. `injected_spins` are those that a fixed set of injections varies."""
    parts = [part for _, part in population.components()]
    if events.varied_spins & set(TILTS) and not all(part.tilt.has_density for part in parts):
        raise InvalidInputError("holds the tilts at one value, and the samples vary them", field="population")
    were_stated = any("spin" in part.model_fields_set for part in parts)
    if were_stated and events.varied_spins:
        message = (
            "holds the spins at zero, and the samples vary them, so they cannot be reweighted to it. "
            "To fit masses and redshifts alone, leave spin out"
        )
        raise InvalidInputError(message, field="population.spin")
    if injected_spins == set() and events.varied_spins:
        message = (
            "has no spins, so it takes those of the samples' prior, and these injections have none; "
            'draw them from a population with "spin": {"model": "uniform"}'
        )
        raise InvalidInputError(message, field="population")
    if events.has_zero_spins or injected_spins == set() or were_stated:
        return population, [note("zero_spin_assumed", f"{_FITTED} zero spins.")]
    is_aligned = events.has_tilts and bool(events.varied_spins) and not events.varied_spins & set(TILTS)
    spins: dict[str, Any] = {"spin": UniformSpin(), "tilt": AlignedTilt() if is_aligned else IsotropicTilt()}
    filled = [part.model_copy(update=spins) for part in parts]
    said = f"{_FITTED} the spins of the samples' prior: uniform to 1, and {spins['tilt'].model}."
    whole = population.model_copy(update={"mixture": filled}) if isinstance(population, Mixture) else filled[0]
    return whole, [note("uniform_spins_assumed", said)]
