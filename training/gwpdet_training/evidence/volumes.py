"""Sensitive volumes in cells: Σ_runs T ∫ P (dV_c/dz) (1 + z)^(kappa − 1) d ln m1 d ln m2 dz, with m2 ≤ m1.

A layer of redshift limits that integral. A layer of χ_eff is integrated over too, with the spins drawn at each χ_eff.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.io.files import sha256
from gwpdet.populations.drawing.points import EDGE, Points, sobol_points
from gwpdet.populations.redshift import PowerLawRedshift
from gwpdet.selection.reach import ReachProposal, ReachTable
from gwpdet_training.evidence.binned import FITTED, SET_ASIDE, TEST, Binned, Draws
from gwpdet_training.evidence.fixed_chi_eff import chi_eff_density, spins_given_chi_eff
from gwpdet_training.evidence.volume_table import VolumeTable, read_volume_table
from gwpdet_training.evidence_recipe import Volumes
from gwpdet_training.workspace import Workspace

_DRAWS_A_CELL = 256
_INTEGRATION_ERROR = 0.01  # of a cell, with that many draws
_NEIGHBOURS = 9
_FARTHEST = 3.0  # the redshift at which injections end


@dataclass(frozen=True, eq=False)
class VolumeSource:
    """A table, read and split once."""

    settings: Volumes
    sha256: str
    table: VolumeTable
    use: Array


def read_volumes(settings: Volumes, workspace: Workspace) -> VolumeSource:
    path = workspace.file(settings.file)
    table = read_volume_table(path)
    # A pair of masses is set aside in every layer, so that tables of the same injections set the same ones aside.
    first, second = (np.unique(span[:, 0], return_inverse=True)[1] for span in (table.mass_1, table.mass_2))
    use = np.where((first + 2 * second) % settings.validation_every == settings.validation_every - 1, SET_ASIDE, FITTED)
    if settings.test_file and workspace.has(settings.test_file):
        table = table.joined(read_volume_table(workspace.file(settings.test_file)))
        use = np.concatenate([use, np.full(len(table.vt) - len(use), TEST)])
    return VolumeSource(settings, sha256(path), table, use)


def binned_volumes(source: VolumeSource, times: Mapping[str, float], reach: ReachTable, seed: int) -> Binned:
    """`times` has each run's observing time, and `reach` is the `reach_table` of their sum."""
    settings, table = source.settings, source.table
    cell = np.repeat(np.arange(len(table.vt)), _DRAWS_A_CELL)
    binaries, weights = _draw(settings, table, cell, reach, seed)
    pairs = np.char.add(table.mass_1[:, 0].astype(str), np.char.add(" ", table.mass_2[:, 0].astype(str)))
    level, level_error = np.full(len(pairs), settings.file if settings.level_error else ""), settings.level_error
    if settings.proportions_only:
        level, level_error = np.char.add(f"{settings.file}: ", pairs), np.inf
    return Binned(
        settings.file,
        [Draws(binaries, Draws.matrix_of(cell, weights / _DRAWS_A_CELL, len(table.vt)), times)],
        table.vt,
        _weight_of_an_injection(table, source.use) + _INTEGRATION_ERROR**2 * table.vt,
        source.use,
        level,
        level_error,
        counted_more=settings.runs,
    )


def _weight_of_an_injection(table: VolumeTable, use: Array) -> Array:
    """σ² over VT, pooled with the nearest cells. A cell's own would favour those that fell low by chance."""
    spans = (table.mass_1, table.mass_2, table.layer)
    place = np.transpose([np.unique(span[:, 0], return_inverse=True)[1] for span in spans]) * [1, 1, 1.5]
    known = np.flatnonzero((table.vt > 0) & (use == FITTED))
    near = known[KDTree(place[known]).query(place, range(1, min(_NEIGHBOURS, len(known)) + 1))[1]]
    return np.square(table.sigma[near]).sum(axis=1) / table.vt[near].sum(axis=1)


def _points(cell: Array, seed: int) -> Points:
    """One set of even points, turned differently in each cell so that their errors are independent."""
    even, cells = sobol_points(seed, _DRAWS_A_CELL, 1), cell[-1] + 1
    points = {}
    for index, (name, u) in enumerate(even.items()):
        turn = np.random.default_rng([seed, index]).integers(2**30, size=cells)
        points[name] = np.clip((np.tile((u * 2**30).astype(int), cells) ^ turn[cell]) / 2**30, EDGE, 1 - EDGE)
    return points


def _draw(settings: Volumes, table: VolumeTable, cell: Array, reach: ReachTable, seed: int) -> tuple[Binaries, Array]:
    u, cosmology = _points(cell, seed), cosmology_for(settings.cosmology)
    low, high = np.log(table.mass_1[cell]).T
    log_mass_1, weights = low + (high - low) * u["mass_1"], high - low
    low, high = np.log(table.mass_2[cell]).T
    span = np.minimum(high, log_mass_1) - low
    mass_1, mass_2 = np.exp(log_mass_1), np.exp(low + span * u["mass_2"])
    low, high = table.layer[cell].T
    weights = weights * span * (high - low)

    rate = PowerLawRedshift(kappa=settings.kappa, z_max=_FARTHEST)
    largest, assumed = settings.spin_max, settings.spin_normalised_to or settings.spin_max
    weights = weights * (largest / assumed) ** 2
    if table.by == "z":
        z = low + (high - low) * u["redshift"]
        weights = weights * np.exp(rate.log_mergers(np, cosmology, z))
        spins = {name: largest * u[name] for name in ("a_1", "a_2")}
        spins |= {name: 2 * u[name] - 1 for name in ("cos_tilt_1", "cos_tilt_2")}
    else:
        chi_eff, q = low + (high - low) * u["cos_tilt_1"], mass_2 / mass_1
        z, volumes = _any_redshift(rate, cosmology, reach, u["redshift"], mass_1, mass_2, chi_eff)
        weights = weights * volumes * chi_eff_density(chi_eff, q, largest) / chi_eff_density(chi_eff, q, assumed)
        spins = spins_given_chi_eff(chi_eff, q, largest, u)
    masses = {"mass_1_source": mass_1, "mass_2_source": mass_2}
    return Binaries.from_source_frame(np, cosmology, **masses, redshift=z, **spins), weights


def _any_redshift(
    rate: PowerLawRedshift, cosmology: Cosmology, reach: ReachTable, u: Array, *masses_and_chi_eff: Array
) -> tuple[Array, Array]:
    redshifts = rate.distribution(np, cosmology)
    quantile, weights = ReachProposal(np, reach, redshifts).redshift_quantile(u, *masses_and_chi_eff)
    return redshifts.quantile(quantile), weights * np.exp(redshifts.log_norm)
