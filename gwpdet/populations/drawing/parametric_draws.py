"""How binaries are drawn from a population of mass, spin, tilt and redshift models."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gwpdet.arrays import Array, held, safe_log, special
from gwpdet.binaries.table import SPINS, TILTS
from gwpdet.populations import distributions as d
from gwpdet.populations import evolving
from gwpdet.populations.drawing.importance import ImportanceProposal, exponential_tilt
from gwpdet.populations.drawing.points import Points, sobol_points, unless_kept
from gwpdet.populations.joint_spins import JointSpins, chi_eff_of
from gwpdet.populations.parameters import Line, context_of
from gwpdet.populations.protocol import Cell, Draws

if TYPE_CHECKING:
    from gwpdet.populations.parametric import Parametric

_TRIAL_RATES = (0.0, 1.5, -1.5, 3.0, -3.0, 6.0, -6.0, 12.0, -12.0)  # of the exponential tilting towards a χ_eff
_TRIAL_DRAWS = 512  # at each of those rates


def plain_draws(population: Parametric, z: Array, u: Points) -> Draws:
    """Return draws that follow a `population`, at the redshifts `z`, from the points `u`."""
    xp = population.xp
    mass_1, mass_2, weight = evolving.draw(xp, population.mass, population.z_max, z, u["mass_1"], u["mass_2"], None)
    spins, is_possible = population.spins.draw(xp, u, context_of(mass_1, mass_2, z))
    return _columns(mass_1, mass_2, z, spins), weight * is_possible


def importance_draws(population: Parametric, redshifts: d.Gridded, u: Points, proposal: ImportanceProposal) -> Draws:
    """Return weighted draws from the points `u`, which a `proposal` moves to where a `population` is detected.

    The masses and spins come first. The redshift is then taken from `redshifts`, scaled to how far they are seen.
    """
    xp = population.xp
    masses_evolve = bool(population.mass.varying())

    # Any proposal is valid for any population, so what is kept does not depend on the proposal.
    what_sets_masses = (population.mass, population.z_max if masses_evolve else None)
    mass_1, mass_2, mass_weight = unless_kept(
        u, "masses", what_sets_masses, lambda: _proposed_masses(population, u, proposal)
    )
    tilted, tilting_weight = unless_kept(u, "tilting", None, lambda: _proposed_spin_points(population, u, proposal))
    what_sets_spins = (population.spin, population.tilt, what_sets_masses if _spins_read_masses(population) else None)
    spins, spin_weight = unless_kept(
        u, "spins", what_sets_spins, lambda: population.spins.draw(xp, tilted, context_of(mass_1, mass_2, 0.0))
    )

    chi_eff = chi_eff_of(spins, mass_2 / mass_1)
    quantile, z_weight = proposal.redshift_quantile(u["redshift"], mass_1, mass_2, chi_eff)
    z = redshifts.quantile(quantile)

    # Whatever evolves is drawn again from the same points, now that the redshift is known.
    if masses_evolve:
        mass_1, mass_2, mass_weight = evolving.draw(
            xp, population.mass, population.z_max, z, u["mass_1"], u["mass_2"], proposal.log_mass_factor
        )
    if masses_evolve or any(line.of == "redshift" for line in _varying_spin_parameters(population)):
        spins, spin_weight = population.spins.draw(xp, tilted, context_of(mass_1, mass_2, z))
    return _columns(mass_1, mass_2, z, spins), tilting_weight * z_weight * mass_weight * spin_weight


def draws_in_cell(
    population: Parametric, redshifts: d.Gridded, u: Points, proposal: ImportanceProposal, cell: Cell
) -> Draws:
    """Return `importance_draws` within one `cell`, which holds the `redshifts`. Masses do not evolve across it."""
    mass = evolving.in_slab(population.mass, *cell.redshift)
    mass_1, mass_2, share = mass.draw_within(
        u["mass_1"], u["mass_2"], cell.mass_1, cell.partners, proposal.log_mass_factor
    )
    low, high = cell.chi_eff
    quantile, weight = proposal.redshift_quantile(u["redshift"], mass_1, mass_2, (low + high) / 2 + 0.1)
    z = redshifts.quantile(quantile)
    if not population.spin.sets_tilts and (low.max() > -1 or high.min() < 1):
        u, tilting_weight = _towards_chi_eff(u, _best_tilting_rates(population.spins, low, high))
        weight = weight * tilting_weight
    spins, is_possible = population.spins.draw_within(np, u, context_of(mass_1, mass_2, z), low, high)
    return _columns(mass_1, mass_2, z, spins), share * weight * is_possible


def _varying_spin_parameters(population: Parametric) -> list[Line]:
    return [line for model in (population.spin, population.tilt) for _, line in model.varying()]


def _spins_read_masses(population: Parametric) -> bool:
    """Return whether the spins could depend on a binary's masses. A user's own model always could."""
    is_built_in = all(type(model).__module__.startswith("gwpdet.") for model in (population.spin, population.tilt))
    if not is_built_in or population.spin.sets_tilts:
        return True
    return bool(_varying_spin_parameters(population)) or population.spins.depends_on_masses


def _proposed_masses(population: Parametric, u: Points, proposal: ImportanceProposal) -> tuple[Array, Array, Array]:
    """Return m1, m2 and their weights, at a redshift that is typical of detections."""
    mass = evolving.typical(population.xp, population.mass, population.z_max)
    return mass.draw(population.xp, u["mass_1"], u["mass_2"], proposal.log_mass_factor)


def _proposed_spin_points(population: Parametric, u: Points, proposal: ImportanceProposal) -> tuple[Points, Array]:
    """Return the points, with each spin coordinate tilted so that its mean is that of a small trial's detections."""
    if population.spin.is_zero:
        return u, 1.0
    xp = population.xp
    if _varying_spin_parameters(population) or population.spins.depends_on_masses:
        mass_1, mass_2, _ = _proposed_masses(population, proposal.pilot, proposal)
    else:  # aligned spins help about as much at any mass
        mass_1, mass_2 = np.asarray(30.0), np.asarray(24.0)
    spins, is_possible = population.spins.draw(xp, proposal.pilot, context_of(mass_1, mass_2, 0.0))
    log_gain = proposal.log_efficiency(mass_1, mass_2, chi_eff_of(spins, mass_2 / mass_1))
    if mass_1.ndim:
        log_gain = log_gain - proposal.log_efficiency(mass_1, mass_2, 0.0)
    shares = held(special(xp).softmax(safe_log(xp, is_possible * xp.ones_like(log_gain)) + log_gain))
    # A density ∝ exp(k u) on [0, 1] has a mean of about 1/2 + k/12.
    rates = {name: 12 * (xp.sum(shares * proposal.pilot[name]) - 0.5) for name in population.spins.chi_eff_coordinates}
    return exponential_tilt(xp, u, rates)


def _best_tilting_rates(spins: JointSpins, low: Array, high: Array) -> Array:
    """Return, for each draw, the rate that puts the most effective samples between its `low` and `high` χ_eff."""
    starts, first_draws, span_of_draw = np.unique(low, return_index=True, return_inverse=True)
    rates = np.repeat(_TRIAL_RATES, _TRIAL_DRAWS)
    points = {name: np.resize(x, len(rates)) for name, x in sobol_points(0, _TRIAL_DRAWS, 1).items()}
    u, weight = _towards_chi_eff(points, rates)
    trial_spins, _ = spins.draw(np, u, context_of(30.0, 21.0, 0.3))
    chi_eff = chi_eff_of(trial_spins, 0.7)

    weight_in_span = weight * (chi_eff >= starts[:, None]) * (chi_eff < high[first_draws, None])
    by_span_and_rate = weight_in_span.reshape(len(starts), len(_TRIAL_RATES), _TRIAL_DRAWS)
    effective = by_span_and_rate.sum(axis=2) ** 2 / np.maximum((by_span_and_rate**2).sum(axis=2), 1e-300)
    return np.array(_TRIAL_RATES)[np.argmax(effective, axis=1)][span_of_draw]


def _columns(mass_1: Array, mass_2: Array, z: Array, spins: dict[str, Array]) -> dict[str, Array]:
    return {"mass_1_source": mass_1, "mass_2_source": mass_2, "redshift": z, **spins}


def _towards_chi_eff(u: Points, rate: Array) -> tuple[Points, Array]:
    """Larger spins, which are aligned for a positive rate and anti-aligned for a negative one."""
    return exponential_tilt(np, u, {name: rate if name in TILTS else np.abs(rate) for name in SPINS})
