"""A population's detections in cells of mass, redshift and χ_eff. Each cell has its own samples."""

import math
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import SPINS, Binaries
from gwpdet.bins import Bins
from gwpdet.network.card import DRAWS
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.importance import exponential_tilt
from gwpdet.populations.drawing.points import BLOCK, SCRAMBLES, Points, sampling_error, sobol_points
from gwpdet.populations.protocol import Cell, Distribution, Span
from gwpdet.selection.costs import Allowance, cost_of_draws
from gwpdet.selection.model_error import draw_ratios, of_total, scatter, typical_rows
from gwpdet.selection.sampling import Sampler, too_narrow
from gwpdet.selection.template_bank import LARGEST_UNSEARCHED_SHARE
from gwpdet.threads import parallel_map

_FIRST_SAMPLES, _MOST_SAMPLES = 2**9, 2**15  # in a cell; they grow fourfold until it is known well enough
_BUDGET = 2**25  # samples, over all cells
_GOOD_ENOUGH = 0.0025
_FIXED_COST = 8192  # the grids for one span of primary mass and redshift take about as long as this many evaluations
_TILTED = ("mass_1", "mass_2", "redshift", *SPINS)
_STEEPEST_RATE = 9.0
_SUMS = SCRAMBLES + DRAWS + 1  # for a cell: ξ by scramble, ξ by draw, and the part of ξ below the template bank


class CellFigures(NamedTuple):
    """By chirp mass, primary mass, secondary mass or mass ratio, redshift and χ_eff. `efficiency` adds up to ξ."""

    efficiency: Array
    error: Array
    model_error: Array  # NaN if the model has none
    is_imprecise: Array  # holds mergers that could be seen, and its samples ran out
    is_unsearched: Array  # has too many of its detections below the template bank to have an answer


def cell_edges(bins: Bins) -> list[Array]:
    """On all five axes."""
    partner = "mass_ratio" if bins.mass_ratio else "mass_2_source"
    return [bins.edges(axis) for axis in ("chirp_mass_source", "mass_1_source", partner, "redshift", "chi_eff")]


def _partner_at(chirp_mass: float, mass_1: Array) -> Array:
    """The m2 that gives this chirp mass: the real root of q³ = (chirp mass / m1)⁵ (1 + q). Past q = 1 it is held."""
    power = np.clip(chirp_mass / mass_1, 1e-30, 1) ** 5
    root = np.cbrt(power * (0.5 + np.sqrt(0.25 - power / 27)))
    return mass_1 * (root + power / (3 * root))


def _primaries_within(chirp_masses: Span, lightest: float) -> Span:
    """The m1 at which a binary can have such a chirp mass, if no body is lighter than `lightest`."""
    ratio = chirp_masses[1] / max(lightest, 1e-6)
    # m1 is at most the root of x³ = ratio⁵ (1 + x), in units of the lightest body, and that is below this.
    return 2**0.2 * chirp_masses[0], max(lightest, 1e-6) * (ratio**2.5 + 1)


def _most_samples(bins: Bins) -> int:
    return int(np.clip(2 ** math.floor(math.log2(_BUDGET / bins.cells)), _FIRST_SAMPLES // 2, _MOST_SAMPLES))


def _last_chances(cells: int) -> int:
    """Up to one cell in eight gets four times the sample limit if its error is still above 1%."""
    return math.ceil(cells / 8)


def cells_cost(model: Observation, population: Distribution, bins: Bins) -> float:
    """In evaluations, if every cell reaches the sample limit. The few that go past it are charged as they do."""
    chirps, primaries, _, redshifts, _ = cell_edges(bins)
    masses = (len(chirps) - 1) * (len(primaries) - 1)
    together = bins.cells // (masses * (len(redshifts) - 1))
    return sum(
        (len(redshifts) - 2 + len(part.redshift_slabs(0, part.z_max)))
        * masses
        * cost_of_draws(model, part, together * _most_samples(bins) + _FIXED_COST)
        for _, part in population.parts
    )


def in_cells(model: Observation, population: Distribution, bins: Bins, seed: int, allowance: Allowance) -> CellFigures:
    """The detections of a `population` by a `model` in each cell of `bins`, from the points of a `seed`."""
    chirps, primaries, partners, redshifts, chi_effs = edges = cell_edges(bins)
    if population.needs_adaptation and (peaks := population.peaks()):  # a cell's draws do not adapt
        raise too_narrow(peaks[0], "bins")
    sampler = Sampler.for_model(model, population.cosmology, "importance")
    shape = tuple(len(axis) - 1 for axis in edges)
    sums, is_imprecise = np.zeros((_SUMS, *shape)), np.zeros(shape, dtype=bool)
    for share, part in population.parts:
        cells = _Cells(model, sampler, part, bins, seed, partners, chi_effs, allowance)
        spans = list(product(*map(pairwise, (chirps, primaries, redshifts))))
        results = parallel_map(lambda own, cells=cells: cells.settle(*own), spans)  # type: ignore[misc]
        for (h, i, k), (own, imprecise) in zip(np.ndindex(shape[0], shape[1], shape[3]), results, strict=True):
            sums[:, h, i, :, k] += share * own.reshape(-1, *shape[2::2])
            is_imprecise[h, i, :, k] |= imprecise.reshape(shape[2::2])
    by_scramble, by_draw, (unsearched,) = np.split(sums, [SCRAMBLES, SCRAMBLES + DRAWS])
    efficiency = by_scramble.mean(axis=0)
    model_error = scatter(by_draw / np.maximum(efficiency, 1e-300), model)
    is_unsearched = unsearched > LARGEST_UNSEARCHED_SHARE * efficiency
    return CellFigures(efficiency, sampling_error(by_scramble), model_error, is_imprecise, is_unsearched)


def _rates_that_follow(detected: Array, u: Points) -> Array:
    """By coordinate and cell. A few plain samples are mixed in, so that one lucky detection does not decide."""
    shares = detected / (detected.sum(axis=1, keepdims=True) + 1e-300)
    trust = 1 / (1 + 2 * np.square(shares).sum(axis=1))
    offsets = trust * np.array([(shares * (u[name].reshape(shares.shape) - 0.5)).sum(axis=1) for name in _TILTED])
    # The inverse of the mean of exp(rate × u) on [0, 1], to a few percent.
    rates = 4 * offsets * (3 - 4 * offsets**2) / (1 - 4 * offsets**2)
    return np.clip(0.8 * rates, -_STEEPEST_RATE, _STEEPEST_RATE)


@dataclass(frozen=True)
class _Cells:
    """The cells of one population that share spans of chirp mass, primary mass and redshift, numbered flat."""

    model: Observation
    sampler: Sampler
    population: Distribution
    bins: Bins
    seed: int
    partners: Array
    chi_effs: Array
    allowance: Allowance

    def settle(self, chirps: Span, primaries: Span, redshifts: Span) -> tuple[Array, Array]:
        """Return each cell's sums, and whether it is imprecise."""
        size, population = (len(self.partners) - 1) * (len(self.chi_effs) - 1), self.population
        sums, is_imprecise = np.zeros((_SUMS, size)), np.zeros(size, dtype=bool)
        low, high = redshifts[0], min(redshifts[1], population.z_max)
        spins_vary = bool(population.variables & set(SPINS))  # then a cell with no detection may just be a rare one
        if self.bins.chirp_mass_source:
            possible = _primaries_within(chirps, population.mass_range()[0])
            primaries = max(primaries[0], possible[0]), min(primaries[1], possible[1])
        for span in population.redshift_slabs(low, high) if low < high and primaries[0] < primaries[1] else ():
            most = _most_samples(self.bins)
            active, count, own = np.arange(size), min(_FIRST_SAMPLES, most), np.zeros((_SUMS + 1, size))
            rates = np.zeros((len(_TILTED), size))
            while len(active):
                for part in np.array_split(active, min(math.ceil(len(active) * count / BLOCK), len(active))):
                    own[:, part], rates[:, part] = self._estimate(chirps, primaries, span, part, count, rates[:, part])
                mean, error = own[:SCRAMBLES].mean(axis=0), sampling_error(own[:SCRAMBLES])
                could_be_seen = (own[-1] > 0) & ((mean > 1e-9 * own[-1]) | (mean == 0) & spins_vary)
                active = np.flatnonzero(could_be_seen & ((error > _GOOD_ENOUGH * mean) | (mean == 0)))
                imprecise = could_be_seen & (error > 4 * _GOOD_ENOUGH * mean)
                if count >= most:
                    brightest = np.flatnonzero(imprecise)[np.argsort(-mean[imprecise])]
                    active = brightest[: _last_chances(size) * (count == most)]
                    self.allowance.spend(len(active) * cost_of_draws(self.model, population, 4 * most), "bins")
                count = min(4 * count, most) if count < most else 4 * most
            is_imprecise |= imprecise
            sums += own[:-1]
        return sums, is_imprecise

    def _estimate(
        self, chirps: Span, primaries: Span, span: Span, cells: Array, count: int, rates: Array
    ) -> tuple[Array, Array]:
        """For each cell: its sums, and then the share of mergers that have its masses and redshifts.

        Each coordinate is exponentially tilted at its rate. The rates that it returns are for a next round.
        """
        u = {name: np.tile(points, len(cells)) for name, points in sobol_points(self.seed, count).items()}
        u, tilting_weight = exponential_tilt(
            np, u, {name: np.repeat(own, count) for name, own in zip(_TILTED, rates, strict=True) if own.any()}
        )
        partner, layer = np.divmod(np.repeat(cells, count), len(self.chi_effs) - 1)
        low, high = self.chi_effs[layer], self.chi_effs[layer + 1]

        def partners(m1: Array) -> tuple[Array, Array]:
            unit = m1 if self.bins.mass_ratio else 1
            lightest, heaviest = unit * self.partners[partner], unit * self.partners[partner + 1]
            if not self.bins.chirp_mass_source:
                return lightest, heaviest
            lightest = np.maximum(lightest, _partner_at(chirps[0], m1))
            return lightest, np.maximum(np.minimum(heaviest, _partner_at(chirps[1], m1)), lightest)

        binaries, mergers = self.sampler.draw(self.population, u, Cell(primaries, span, partners, (low, high)))
        mergers = mergers * tilting_weight
        weight = mergers * (binaries.chi_eff >= low) * (binaries.chi_eff < high)
        terms, drawn = np.zeros((len(self.model.runs), len(weight))), np.flatnonzero(weight > 0)
        terms[:, drawn] = weight[drawn] * self.model.by_run(self.sampler.graph, binaries[drawn])[:, 0]
        detected = self.model.mean_over_runs(terms).reshape(len(cells), -1)
        by_scramble = detected.reshape(len(cells), SCRAMBLES, -1).mean(axis=2).T
        by_draw = by_scramble.mean(axis=0) * self._draw_ratios(binaries, terms, len(cells))
        unsearched = np.zeros(len(cells))
        if below_the_bank := self.model.unsearched(binaries):
            unsearched = self.model.mean_over_runs(terms * below_the_bank).reshape(len(cells), -1).mean(axis=1)
        figures = [by_scramble, by_draw, unsearched, mergers.reshape(len(cells), -1).mean(axis=1)]
        return np.vstack(figures), _rates_that_follow(detected, u)

    def _draw_ratios(self, binaries: Binaries, terms: Array, cells: int) -> Array:
        ratios, by_run = np.ones((DRAWS, cells)), terms.reshape(len(terms), cells, -1)
        total = self.model.mean_over_runs(by_run)
        seen = np.flatnonzero(total.sum(axis=1) > 0)
        if not (self.model.card.draws and len(seen)):
            return ratios
        masses, z = (x.reshape(cells, -1) for x in (binaries.mass_1_source * binaries.mass_2_source, binaries.redshift))
        chosen = np.concatenate(
            [cell * total.shape[1] + typical_rows(masses[cell], z[cell], total[cell]) for cell in seen]
        )
        parts = np.array(self.model.time_shares)[:, None] * terms[:, chosen]
        at_each = of_total(draw_ratios(self.model, binaries[chosen]), parts)
        ratios[:, seen] = at_each.reshape(DRAWS, len(seen), -1).mean(axis=2)
        return ratios
