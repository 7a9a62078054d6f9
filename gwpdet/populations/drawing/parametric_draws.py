"""The three ways to draw binaries from a population of mass, spin, tilt and redshift models.

`plain_draws` follow the population, `importance_draws` follow its detections, and `draws_in_cell` follow the detections
within one bin. To "tilt" points here is to move them by `exponential_tilt`, which is how the spins are importance
sampled.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gwpdet.arrays import Array, safe_log, scipy_special, stop_gradient
from gwpdet.binaries.table import SPINS, TILTS
from gwpdet.populations import evolving
from gwpdet.populations.distributions import Gridded
from gwpdet.populations.drawing.importance import ImportanceProposal, exponential_tilt
from gwpdet.populations.drawing.points import Points, sobol_points, unless_kept
from gwpdet.populations.joint_spins import JointSpins, chi_eff_of
from gwpdet.populations.parameters import Line, context_of
from gwpdet.populations.protocol import Cell, WeightedColumns

if TYPE_CHECKING:
    from gwpdet.populations.parametric import Parametric

# Aligned spins help detection about as much at any mass, so one pair of masses, in solar masses, can stand for all.
_TYPICAL_MASSES = (30.0, 24.0)
# Detections favour aligned spins, so a cell's redshifts are proposed for a χ_eff that is this far above its middle.
_CHI_EFF_ABOVE_THE_MIDDLE = 0.1

# To aim draws at a span of χ_eff, each of these rates of tilting is tried, with this many draws of one typical binary.
_TRIAL_RATES = (0.0, 1.5, -1.5, 3.0, -3.0, 6.0, -6.0, 12.0, -12.0)
_TRIAL_DRAWS = 512
_TRIAL_BINARY = {"mass_1_source": 30.0, "mass_ratio": 0.7, "redshift": 0.3}


def plain_draws(population: Parametric, z: Array, u: Points) -> WeightedColumns:
    """Return draws that follow the population itself, with no importance sampling.

    Args:
        population: The population to draw from.
        z: Each binary's redshift, which has been drawn already.
        u: The points in the unit cube.
    """
    xp = population.xp
    mass_1, mass_2, mass_weight = evolving.draw(
        xp, population.mass, population.z_max, z, u["mass_1"], u["mass_2"], None
    )
    spins, spin_weight = population.spins.draw(xp, u, context_of(mass_1, mass_2, z))
    return _columns(mass_1, mass_2, z, spins), mass_weight * spin_weight


def importance_draws(
    population: Parametric, redshifts: Gridded, u: Points, proposal: ImportanceProposal
) -> WeightedColumns:
    """Return weighted draws that concentrate where the population is detected.

    The masses and spins are drawn first. The redshift is then drawn to suit how far such a binary is seen.

    Args:
        population: The population to draw from.
        redshifts: The distribution of its redshifts.
        u: The points in the unit cube. If they are `KeptPoints`, masses and spins that they keep are used again.
        proposal: The guess at where the detections are, for those redshifts.
    """
    xp = population.xp
    masses_evolve = bool(population.mass.varying_parameters())

    # Any proposal is valid for any population, so what is kept does not depend on the proposal.
    what_sets_masses = (population.mass, population.z_max if masses_evolve else None)
    mass_1, mass_2, mass_weight = unless_kept(
        u, "masses", what_sets_masses, lambda: _proposed_masses(population, u, proposal)
    )
    spin_points, tilting_weight = unless_kept(
        u, "tilting", None, lambda: _proposed_spin_points(population, u, proposal)
    )
    what_sets_spins = (population.spin, population.tilt, what_sets_masses if _spins_read_masses(population) else None)
    spins, spin_weight = unless_kept(
        u, "spins", what_sets_spins, lambda: population.spins.draw(xp, spin_points, context_of(mass_1, mass_2, 0.0))
    )

    chi_eff = chi_eff_of(spins, mass_2 / mass_1)
    z_quantile, z_weight = proposal.redshift_quantile(u["redshift"], mass_1, mass_2, chi_eff)
    z = redshifts.quantile(z_quantile)

    # Whatever evolves is drawn again from the same points, now that the redshift is known.
    if masses_evolve:
        mass_1, mass_2, mass_weight = evolving.draw(
            xp, population.mass, population.z_max, z, u["mass_1"], u["mass_2"], proposal.log_mass_factor
        )
    spins_evolve = any(line.of == "redshift" for line in _varying_spin_parameters(population))
    if masses_evolve or spins_evolve:
        spins, spin_weight = population.spins.draw(xp, spin_points, context_of(mass_1, mass_2, z))

    weight = tilting_weight * z_weight * mass_weight * spin_weight
    return _columns(mass_1, mass_2, z, spins), weight


def draws_in_cell(
    population: Parametric, redshifts: Gridded, u: Points, proposal: ImportanceProposal, cell: Cell
) -> WeightedColumns:
    """Return weighted draws that concentrate where the population is detected within one cell. This needs NumPy.

    Args:
        population: The population to draw from.
        redshifts: The distribution of its redshifts within the cell. The weights are for the mergers at those alone.
        u: The points in the unit cube.
        proposal: The guess at where the detections are, for those redshifts.
        cell: The limits on the draws. It must be so thin in redshift that the masses do not evolve across it.
    """
    mass_model = evolving.in_slab(population.mass, *cell.redshift)
    mass_1, mass_2, mass_weight = mass_model.draw_within(
        u["mass_1"], u["mass_2"], cell.mass_1, cell.partners, proposal.log_mass_factor
    )

    low_chi_eff, high_chi_eff = cell.chi_eff
    likely_chi_eff = (low_chi_eff + high_chi_eff) / 2 + _CHI_EFF_ABOVE_THE_MIDDLE
    z_quantile, z_weight = proposal.redshift_quantile(u["redshift"], mass_1, mass_2, likely_chi_eff)
    z = redshifts.quantile(z_quantile)

    # A model that sets the tilts too is left to its own `draw_within`. The others are aimed at the limits.
    limits_chi_eff = low_chi_eff.max() > -1 or high_chi_eff.min() < 1
    if limits_chi_eff and not population.spin.sets_tilts:
        rates = _best_tilting_rates(population.spins, low_chi_eff, high_chi_eff)
        spin_points, tilting_weight = _tilted_towards_chi_eff(u, rates)
    else:
        spin_points = u
        tilting_weight = 1.0
    context = context_of(mass_1, mass_2, z)
    spins, spin_weight = population.spins.draw_within(np, spin_points, context, low_chi_eff, high_chi_eff)

    weight = mass_weight * (z_weight * tilting_weight) * spin_weight
    return _columns(mass_1, mass_2, z, spins), weight


def _columns(mass_1: Array, mass_2: Array, z: Array, spins: dict[str, Array]) -> dict[str, Array]:
    """Return the drawn binaries as the columns of `WeightedColumns`."""
    return {"mass_1_source": mass_1, "mass_2_source": mass_2, "redshift": z, **spins}


def _varying_spin_parameters(population: Parametric) -> list[Line]:
    """Return the parameters of the spin and tilt models that vary with a binary's masses or redshift."""
    return [line for model in (population.spin, population.tilt) for _, line in model.varying_parameters()]


def _spins_read_masses(population: Parametric) -> bool:
    """Return whether the spins could depend on a binary's masses. A user's own model always could."""
    is_built_in = all(type(model).__module__.startswith("gwpdet.") for model in (population.spin, population.tilt))
    if not is_built_in or population.spin.sets_tilts:
        return True
    return bool(_varying_spin_parameters(population)) or population.spins.depends_on_masses


def _proposed_masses(population: Parametric, u: Points, proposal: ImportanceProposal) -> tuple[Array, Array, Array]:
    """Return m1, m2 and their weights, from the mass model as it is at a redshift that is typical of detections."""
    mass_model = evolving.at_typical_redshift(population.xp, population.mass, population.z_max)
    return mass_model.draw(population.xp, u["mass_1"], u["mass_2"], proposal.log_mass_factor)


def _proposed_spin_points(population: Parametric, u: Points, proposal: ImportanceProposal) -> tuple[Points, Array]:
    """Tilt each spin coordinate so that its mean is that of a small trial's detections. Return points and weights."""
    if population.spin.is_zero:
        return u, 1.0
    xp = population.xp
    detected_shares = _pilot_shares_of_detections(population, proposal)
    rates = {}
    for name in population.spins.chi_eff_coordinates:
        detected_mean = xp.sum(detected_shares * proposal.pilot[name])
        # A density ∝ exp(k u) on [0, 1] has a mean of about 1/2 + k/12.
        rates[name] = 12 * (detected_mean - 0.5)
    return exponential_tilt(xp, u, rates)


def _pilot_shares_of_detections(population: Parametric, proposal: ImportanceProposal) -> Array:
    """Return each pilot point's share of the detections, as far as its spins decide that. The shares add up to 1."""
    xp = population.xp
    masses_matter = bool(_varying_spin_parameters(population)) or population.spins.depends_on_masses
    if masses_matter:
        mass_1, mass_2, _ = _proposed_masses(population, proposal.pilot, proposal)
    else:
        mass_1, mass_2 = np.asarray(_TYPICAL_MASSES)
    spins, spin_weight = population.spins.draw(xp, proposal.pilot, context_of(mass_1, mass_2, 0.0))

    log_gain = proposal.log_efficiency(mass_1, mass_2, chi_eff_of(spins, mass_2 / mass_1))
    if masses_matter:  # the masses follow the detections already, so only what the spins add to that counts
        log_gain = log_gain - proposal.log_efficiency(mass_1, mass_2, 0.0)
    log_weight = safe_log(xp, spin_weight * xp.ones_like(log_gain))
    # Any proposal gives the same ξ, so the derivative need not follow this one as it changes.
    return stop_gradient(scipy_special(xp).softmax(log_weight + log_gain))


def _best_tilting_rates(spins: JointSpins, low: Array, high: Array) -> Array:
    """Return, for each draw, the rate that puts the most effective samples between its `low` and `high` χ_eff."""
    # One trial has every rate in turn, each with the same points.
    trial_rates = np.repeat(_TRIAL_RATES, _TRIAL_DRAWS)
    points = sobol_points(0, _TRIAL_DRAWS, 1)
    repeated_points = {name: np.tile(coordinate, len(_TRIAL_RATES)) for name, coordinate in points.items()}
    trial_points, weight = _tilted_towards_chi_eff(repeated_points, trial_rates)
    trial_spins, _ = spins.draw(np, trial_points, _TRIAL_BINARY)
    chi_eff = chi_eff_of(trial_spins, _TRIAL_BINARY["mass_ratio"])

    # The draws have only a few distinct spans of χ_eff, which are told apart by where they start.
    span_starts, first_draw_in_span, span_of_draw = np.unique(low, return_index=True, return_inverse=True)
    span_ends = high[first_draw_in_span]
    is_in_span = (chi_eff >= span_starts[:, None]) & (chi_eff < span_ends[:, None])
    weight_in_span = (weight * is_in_span).reshape(len(span_starts), len(_TRIAL_RATES), _TRIAL_DRAWS)

    sum_of_squares = np.maximum((weight_in_span**2).sum(axis=2), 1e-300)  # no trial draw may have reached a span
    effective_samples = weight_in_span.sum(axis=2) ** 2 / sum_of_squares
    best_rate_by_span = np.array(_TRIAL_RATES)[np.argmax(effective_samples, axis=1)]
    return best_rate_by_span[span_of_draw]


def _tilted_towards_chi_eff(u: Points, rate: Array) -> tuple[Points, Array]:
    """Return points and weights for larger spins, which are aligned if `rate` is positive and anti-aligned if not."""
    rates = {name: rate if name in TILTS else np.abs(rate) for name in SPINS}
    return exponential_tilt(np, u, rates)
