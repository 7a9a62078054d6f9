"""The populations that injections are drawn from, which we call their parents, and each one's share of the draws.

The parents are the populations that the user asks for. By default one more is added, whose detections are spread over
the model's whole domain, so that the draws still serve a fit that moves away from the user's populations.
"""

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
from gwpdet.selection.reach import ReachProposal, reach_table

_DEFAULT_POPULATION = "broad_bbh"
_DEFAULT_BROAD_SHARE = 0.1
# A request's names have become populations by now, so a broad one is recognised by comparing it with these.
_BROAD_BY_NAME = {name: Population.parse(named_parts(name)) for name in BROAD_POPULATIONS}
# It rises as real rates do, as far as the real runs see. It then falls, so that a forecast's draws stay near too.
_BROAD_RATE = {"model": "madau_dickinson", "gamma": 2, "kappa": 4, "z_peak": 4}
_MASS_BREAKS = 13  # of the broken power law that evens out the detections

_TRIAL_DRAWS = 16  # from which the values of fixed spins are read
_SAME_SPIN = 1e-6  # two values of a spin variable that differ by less are the same


class Parent(NamedTuple):
    """A population that some of the injections are drawn from.

    Args:
        population: Its distribution, which is never a mixture.
        share: Its share of the draws, which comes to a whole number of them in each scramble.
        is_broad: Whether it is a named broad population, or the one that `broad_share` adds.
        is_added: Whether it is the one that `broad_share` adds, which the user did not ask for.
    """

    population: Distribution
    share: float
    is_broad: bool
    is_added: bool = False


def choose_parents(model: Observation, request: InjectionsRequest, cosmology: Cosmology) -> list[Parent]:
    """Return the parents of a request's injections. Those that it asks for have equal shares, and come first.

    Args:
        model: The run or sum of runs that the injections are for.
        request: Gives the populations, the number of draws and the broad share.
        cosmology: The cosmology to build the populations in.
    """
    requested = _requested_populations(model, request, cosmology)
    broad_share = _DEFAULT_BROAD_SHARE if request.broad_share is None else request.broad_share

    # All these counts are of the draws in one scramble.
    per_scramble = request.samples // SCRAMBLES
    added_count = int(np.ceil(broad_share * per_scramble))
    if broad_share < 1:  # rounding up must not take every draw
        added_count = min(added_count, per_scramble - 1)
    requested_count = per_scramble - added_count
    if 0 < requested_count < len(requested):
        needed = int(SCRAMBLES * (len(requested) + 1) / (1 - broad_share)) + 1
        message = f"must be at least {needed:,} for {len(requested):,} populations"
        raise InvalidInputError(f"{message}; a few dozen samples of a fit are enough", field="n_samples")
    counts = np.diff(np.linspace(0, requested_count, len(requested) + 1).round())

    fixed_spins = fixed_spin_values([population for population, _ in requested], request.population_field)
    parents = [
        Parent(population, count / per_scramble, is_broad)
        for (population, is_broad), count in zip(requested, counts, strict=True)
        if count > 0
    ]
    if added_count > 0:
        added_population = _added_population(model, cosmology, fixed_spins)
        parents.append(Parent(added_population, added_count / per_scramble, is_broad=True, is_added=True))
    return parents


def domain_masses(model: Observation) -> Span:
    """Return the lightest and heaviest source-frame mass in the domain of any of a model's runs, in solar masses.

    Args:
        model: A run or a sum of runs.
    """
    lightest = min(run.domain.mass_min for run in model.runs)
    heaviest = max(run.domain.mass_max for run in model.runs)
    return lightest, heaviest


def _requested_populations(
    model: Observation, request: InjectionsRequest, cosmology: Cosmology
) -> list[tuple[Distribution, bool]]:
    """Return each population that a request asks for, and whether it is one of the named broad ones.

    Each part of a mixture counts as a population of its own, so that a rare one is drawn as well as the rest.
    """
    requested = []
    for member in request.members:
        broad_name = _broad_name_of(member)
        if broad_name is not None:  # it is made to reach as far as the model does
            redshift = _BROAD_RATE | {"z_max": model.farthest_redshift}
            member = Population.parse(BROAD_POPULATIONS[broad_name] | {"redshift": redshift})
        for share, part in member.build(np, cosmology).parts:
            if share > 0:
                requested.append((part, broad_name is not None))
    return requested


def _broad_name_of(member: Any) -> str | None:
    """Return the name of the broad population that a request's `member` is, or None if it is another."""
    if member is None:
        return _DEFAULT_POPULATION
    for name, population in _BROAD_BY_NAME.items():
        if population == member:
            return name
    return None


def _added_population(model: Observation, cosmology: Cosmology, fixed_spins: dict[str, float]) -> Distribution:
    """Return the population that `broad_share` adds. It must fix the same spins as the others, to share a density."""
    spin_models = broadest_spin_models(fixed_spins)
    if spin_models is None:
        message = f"must be 0, as the population holds {', '.join(fixed_spins)} at values that the broad draws cannot"
        raise InvalidInputError(message, field="broad_share")
    return evenly_detected(model, cosmology, domain_masses(model), model.farthest_redshift, spin_models)


def evenly_detected(
    model: Observation, cosmology: Cosmology, masses: Span, z_max: float, spin_models: dict[str, Any]
) -> Distribution:
    """Return a population whose detections are spread about evenly over the logarithms of both masses.

    Its primaries follow p(m1) ∝ 1 / (m1 × the share of such binaries that is detected), as a broken power law.

    Args:
        model: The run or sum of runs that detects it.
        cosmology: The cosmology to build it in.
        masses: The lightest and heaviest body, in solar masses in the source frame.
        z_max: The redshift at which it ends.
        spin_models: Its `spin` and any `tilt`, as a request states them.
    """
    rate = MadauDickinsonRedshift.parse(_BROAD_RATE | {"z_max": z_max})
    reach = ReachProposal(np, reach_table(model, cosmology), rate.distribution(np, cosmology))
    breaks = np.geomspace(*masses, _MASS_BREAKS)
    lightest = float(breaks[0])
    typical_secondaries = np.maximum(breaks / 2, lightest)
    # The efficiency is not allowed to fall with mass. A population that made up for binaries which are too heavy to be
    # seen would lie nowhere else.
    log_efficiency = np.maximum.accumulate(reach.log_mass_factor(breaks, typical_secondaries))
    slopes = -1 - np.diff(log_efficiency) / np.diff(np.log(breaks))
    mass = {
        "model": "broken_power_law",
        "breaks": breaks.tolist(),
        "slopes": slopes.tolist(),
        "beta_q": -0.5,
        "m2_min": lightest,
    }
    return Population.parse({"mass": mass, **spin_models, "redshift": rate}).build(np, cosmology)


def fixed_spin_values(populations: list[Distribution], field: str = "population") -> dict[str, float]:
    """Return the value of each spin variable that some populations do not draw.

    Args:
        populations: They must fix the same variables at the same values, or their draws have no one density. An error
            is raised if they do not, or if one has a single mass.
        field: The option that they were given in, which the error blames.

    Returns:
        Each fixed variable's value, or NaN for one that follows the binary's other variables.
    """
    if any("mass_1_source" not in population.variables for population in populations):
        raise InvalidInputError("a single mass cannot be reweighted; give it a width", field="population.mass")
    variables = populations[0].variables
    if any(population.variables != variables for population in populations):
        message = "the parts must all vary the same spins, or they have no one density"
        raise InvalidInputError(message, field=field)
    fixed_names = [name for name in SPINS if name not in variables]
    if not fixed_names:
        return {}

    points = sobol_points(0, _TRIAL_DRAWS, 1)
    trials = [population.draw(points)[0] for population in populations]
    if not any(np.any(columns["a_1"]) or np.any(columns["a_2"]) for columns in trials):
        return {"a_1": 0.0, "a_2": 0.0}  # their tilts then mean nothing

    values = {}
    for name in fixed_names:
        by_population_and_draw = np.array([columns[name] for columns in trials])
        if np.ptp(by_population_and_draw, axis=0).max() > _SAME_SPIN:
            message = f"the parts hold {name} at different values, so have no one density"
            raise InvalidInputError(message, field=field)
        is_one_value = np.ptp(by_population_and_draw) < _SAME_SPIN
        values[name] = float(by_population_and_draw.mean()) if is_one_value else np.nan
    return values


def broadest_spin_models(fixed_spins: dict[str, float]) -> dict[str, Any] | None:
    """Return the broadest built-in `spin` and `tilt` that keep some variables fixed, or None if there are none.

    Args:
        fixed_spins: The value of each spin variable that must not vary, as `fixed_spin_values` gives them.
    """
    magnitudes = {name: value for name, value in fixed_spins.items() if name not in TILTS}
    tilts = {name: value for name, value in fixed_spins.items() if name in TILTS}
    if not tilts:
        tilt = {"model": "isotropic"}
    elif tilts == dict.fromkeys(TILTS, 1.0):
        tilt = {"model": "aligned"}
    else:
        return None

    if magnitudes == {"a_1": 0.0, "a_2": 0.0}:
        return {"spin": {"model": "zero"}}
    if all(value == 0 for value in magnitudes.values()):  # neither is fixed, or only one is, at zero
        limit_names = {"a_1": "a1_max", "a_2": "a2_max"}
        limits = {limit_names[name]: 0.0 for name in magnitudes}
        return {"spin": {"model": "uniform", **limits}, "tilt": tilt}
    if len(magnitudes) == 2 and abs(magnitudes["a_1"] - magnitudes["a_2"]) < _SAME_SPIN:
        return {"spin": {"model": "truncated_normal", "mu_chi": magnitudes["a_1"], "sigma_chi": 0.0}, "tilt": tilt}
    return None
