"""The populations that injections are drawn from, and the share of the draws that each gives."""

from typing import Any, NamedTuple

import numpy as np

from gwpdet.binaries.table import SPINS, TILTS
from gwpdet.cosmology import Cosmology
from gwpdet.errors import InvalidInputError
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import SCRAMBLES, sobol_points
from gwpdet.populations.population import Population, named_parts
from gwpdet.populations.protocol import Distribution, Span
from gwpdet.populations.redshift import MadauDickinsonRedshift
from gwpdet.populations.reference import BROAD_POPULATIONS
from gwpdet.requests import InjectionsRequest
from gwpdet.selection.reach import Reach, reach_table

_USUAL_BROAD_SHARE = 0.1
_NAMED = {name: Population.parse(named_parts(name)) for name in BROAD_POPULATIONS}
# It rises as real rates do, as far as the real runs see. It then falls, so that a forecast's draws stay near too.
_BROAD_RATE = {"model": "madau_dickinson", "gamma": 2, "kappa": 4, "z_peak": 4}
_BREAKS = 13


class Parent(NamedTuple):
    population: Distribution
    share: float  # of the draws: a whole number of them in each scramble
    is_broad: bool
    is_added: bool = False  # by broad_share


def choose_parents(model: Observation, request: InjectionsRequest, cosmology: Cosmology) -> list[Parent]:
    """Each part of each mixture is a parent of its own, so that a rare one is drawn as well as the rest."""

    farthest = max(run.domain.redshift_max for run in model.runs)
    own: list[tuple[Distribution, bool]] = []
    for member in request.members:
        name = "broad_bbh" if member is None else next((n for n, known in _NAMED.items() if known == member), None)
        if name:
            member = Population.parse(BROAD_POPULATIONS[name] | {"redshift": _BROAD_RATE | {"z_max": farthest}})
        own += [(part, bool(name)) for share, part in member.build(np, cosmology).parts if share > 0]

    share = _USUAL_BROAD_SHARE if request.broad_share is None else request.broad_share
    each = request.samples // SCRAMBLES
    added = each if share == 1 else min(int(np.ceil(share * each)), each - 1)
    if 0 < each - added < len(own):
        needed = int(SCRAMBLES * (len(own) + 1) / (1 - share)) + 1
        message = f"must be at least {needed:,} for {len(own):,} populations; a few dozen samples of a fit are enough"
        raise InvalidInputError(message, field="n_samples")
    held = held_spins([population for population, _ in own])
    counts = np.diff(np.linspace(0, each - added, len(own) + 1).round())
    parents = [Parent(part, n / each, is_broad) for (part, is_broad), n in zip(own, counts, strict=True) if n]
    if added:
        if (spins := spins_that_hold(held)) is None:
            message = f"must be 0, as the population holds {', '.join(held)} at values that the broad draws cannot"
            raise InvalidInputError(message, field="broad_share")
        masses = min(run.domain.mass_min for run in model.runs), max(run.domain.mass_max for run in model.runs)
        population = evenly_detected(model, cosmology, masses, farthest, spins)
        parents.append(Parent(population, added / each, is_broad=True, is_added=True))
    return parents


def evenly_detected(
    model: Observation, cosmology: Cosmology, masses: Span, z_max: float, spins: dict[str, Any]
) -> Distribution:
    """Return a population whose detections are spread about evenly over the logarithms of both masses.

    Args:
        model: The run or sum that detects it.
        cosmology: The one that its redshifts are in.
        masses: The lightest and heaviest body, in solar masses in the source frame.
        z_max: The redshift at which it ends.
        spins: Its `spin` and any `tilt`, as a request states them.
    """
    rate = MadauDickinsonRedshift.parse(_BROAD_RATE | {"z_max": z_max})
    reach = Reach(np, reach_table(model, cosmology), rate.distribution(np, cosmology))
    breaks = np.geomspace(*masses, _BREAKS)
    # Never falling, because a population that made up for what cannot be seen would lie nowhere else.
    log_efficiency = np.maximum.accumulate(reach.log_mass_factor(breaks, np.maximum(breaks / 2, breaks[0])))
    slopes = -1 - np.diff(log_efficiency) / np.diff(np.log(breaks))
    mass = {"model": "broken_power_law", "breaks": breaks.tolist(), "slopes": slopes.tolist()}
    mass |= {"beta_q": -0.5, "m2_min": float(breaks[0])}
    return Population.parse({"mass": mass, **spins, "redshift": rate}).build(np, cosmology)


def held_spins(populations: list[Distribution]) -> dict[str, float]:
    """The one value of each spin variable that is not drawn. The populations must agree, to have one density."""
    variables = populations[0].variables
    if any("mass_1_source" not in population.variables for population in populations):
        raise InvalidInputError("a single mass cannot be reweighted; give it a width", field="population.mass")
    if any(population.variables != variables for population in populations):
        raise InvalidInputError(
            "the parts must all vary the same spins, or they have no one density", field="population"
        )
    if variables >= set(SPINS):
        return {}
    drawn = [population.draw(sobol_points(0, 16, 1))[0] for population in populations]
    values = {name: np.array([own[name] for own in drawn]) for name in SPINS if name not in variables}
    if not any(np.any(own[name]) for own in drawn for name in ("a_1", "a_2")):
        return {"a_1": 0.0, "a_2": 0.0}  # their tilts then mean nothing
    for name, rows in values.items():
        if np.ptp(rows, axis=0).max() > 1e-6:
            raise InvalidInputError(
                f"the parts hold {name} at different values, so have no one density", field="population"
            )
    return {name: float(rows.mean()) if np.ptp(rows) < 1e-6 else np.nan for name, rows in values.items()}


def spins_that_hold(held: dict[str, float]) -> dict[str, Any] | None:
    """Return the broadest spin and tilt models that keep the `held` values, or None if no built-in ones can."""
    magnitudes = {name: value for name, value in held.items() if name not in TILTS}
    tilts = {name: value for name, value in held.items() if name in TILTS}
    if tilts not in ({}, dict.fromkeys(TILTS, 1.0)):
        return None
    tilt = {"model": "aligned" if tilts else "isotropic"}
    if magnitudes == {"a_1": 0.0, "a_2": 0.0}:
        return {"spin": {"model": "zero"}}
    if not any(magnitudes.values()):  # neither is held, or one is zero
        return {"spin": {"model": "uniform"} | {f"a{name[-1]}_max": 0.0 for name in magnitudes}, "tilt": tilt}
    if abs(magnitudes.get("a_1", np.nan) - magnitudes.get("a_2", np.nan)) < 1e-6:
        return {"spin": {"model": "truncated_normal", "mu_chi": magnitudes["a_1"], "sigma_chi": 0.0}, "tilt": tilt}
    return None
