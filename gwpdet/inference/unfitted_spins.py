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

_OPENING = "The population has no spins, so masses and redshifts alone are fitted, and ξ is for"


def has_no_spins(population: AnyPopulation | Density) -> bool:
    """Return whether all the spins of a built-in `population` are zero. A Density fills in spins of its own."""
    if isinstance(population, Density):
        return False
    return all(part.spin.is_zero for _, part in population.components())


def with_spins_of_the_prior(
    population: AnyPopulation, events: Samples, injected_spins: set[str] | None
) -> tuple[AnyPopulation, list[Note]]:
    """Return the population that ξ must be for, and a note that says which spins it has.

    Args:
        population: One that has no spins.
        events: The events' samples.
        injected_spins: The spin variables that a fixed set of injections varies. None if ξ comes from fresh draws.
    """
    parts = [part for _, part in population.components()]
    samples_vary_tilts = bool(events.varied_spins & set(TILTS))
    user_chose_zero_spins = any("spin" in part.model_fields_set for part in parts)
    injections_have_no_spins = injected_spins == set()

    if samples_vary_tilts and not all(part.tilt.has_density for part in parts):
        raise InvalidInputError("holds the tilts at one value, and the samples vary them", field="population")
    if user_chose_zero_spins and events.varied_spins:
        message = (
            "holds the spins at zero, and the samples vary them, so they cannot be reweighted to it. "
            "To fit masses and redshifts alone, leave spin out"
        )
        raise InvalidInputError(message, field="population.spin")
    if injections_have_no_spins and events.varied_spins:
        message = (
            "has no spins, so it takes those of the samples' prior, and these injections have none; "
            'draw them from a population with "spin": {"model": "uniform"}'
        )
        raise InvalidInputError(message, field="population")
    if events.has_zero_spins or injections_have_no_spins or user_chose_zero_spins:
        return population, [note("zero_spin_assumed", f"{_OPENING} zero spins.")]

    is_aligned = events.has_tilts and bool(events.varied_spins) and not samples_vary_tilts
    spins: dict[str, Any] = {"spin": UniformSpin(), "tilt": AlignedTilt() if is_aligned else IsotropicTilt()}
    parts = [part.model_copy(update=spins) for part in parts]
    with_spins = population.model_copy(update={"mixture": parts}) if isinstance(population, Mixture) else parts[0]
    message = f"{_OPENING} the spins of the samples' prior: uniform to 1, and {spins['tilt'].model}."
    return with_spins, [note("uniform_spins_assumed", message)]
