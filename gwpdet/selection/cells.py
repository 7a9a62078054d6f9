"""A population's detections in cells of mass, redshift and χ_eff.

Each cell has its own samples, so that a faint cell is known as well as a bright one. They grow fourfold in each round
until the cell is known well enough, and each round draws more often where the last one found detections.

The cells that share their spans of chirp mass, primary mass and redshift make a group. A group is drawn together,
because its cells share the population's grids, which are costly to build.
"""

import math
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import SPINS, Binaries
from gwpdet.bins import Bins
from gwpdet.network.card import DRAWS
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.importance import exponential_tilt
from gwpdet.populations.drawing.points import POINTS_PER_BLOCK, SCRAMBLES, Points, sampling_error, sobol_points
from gwpdet.populations.protocol import Cell, Distribution, Span
from gwpdet.selection.costs import Allowance, cost_of_draws
from gwpdet.selection.model_error import draw_ratios, ratios_of_total, scatter, typical_rows
from gwpdet.selection.sampling import Sampler, narrow_peak_error
from gwpdet.selection.template_bank import LARGEST_UNSEARCHED_SHARE
from gwpdet.threads import parallel_map

# The samples in one cell.
_FIRST_SAMPLES = 2**9
_GROWTH = 4  # from one round to the next
_LOWEST_SAMPLE_LIMIT = 2**8
_HIGHEST_SAMPLE_LIMIT = 2**15
_SAMPLES_OVER_ALL_CELLS = 2**25  # sets the limit, between those two
_LAST_CHANCE_SHARE = 1 / 8  # of a group's cells, which get one round past the limit if they are still imprecise

# A cell's fractional error.
_TARGET_ERROR = 0.0025
_IMPRECISE = 0.01
_UNDETECTABLE = 1e-9  # if a smaller share of a cell's mergers is detected, its error does not matter

_GROUP_COST = 8192  # building one group's grids takes about as long as this many evaluations

# A round draws these coordinates of the unit cube with densities ∝ exp(rate × u). That is called tilting them.
_TILTED_COORDINATES = ("mass_1", "mass_2", "redshift", *SPINS)
_STEEPEST_RATE = 9.0
_RATE_DAMPING = 0.8  # too shallow a tilt is safer than too steep a one


class CellFigures(NamedTuple):
    """Arrays by chirp mass, primary mass, secondary mass or mass ratio, redshift and χ_eff.

    Args:
        efficiency: The part of ξ that lies in each cell.
        error: Its one-sigma sampling error.
        model_error: The error of its logarithm from the model itself, or NaN if that is unknown.
        is_imprecise: Whether the cell holds mergers that could be seen, and its samples ran out above an error of 1%.
        is_unsearched: Whether too many of its detections lie below the template bank for it to have an answer.
    """

    efficiency: Array
    error: Array
    model_error: Array
    is_imprecise: Array
    is_unsearched: Array


class _Edges(NamedTuple):
    """A grid's edges on all five axes. An axis that the grid leaves out has one cell, which holds everything."""

    chirp_mass: Array
    mass_1: Array
    partner: Array  # the mass ratio if the grid has that axis, and otherwise the secondary's mass
    redshift: Array
    chi_eff: Array

    @classmethod
    def of(cls, bins: Bins) -> "_Edges":
        return cls(
            chirp_mass=bins.edges("chirp_mass_source"),
            mass_1=bins.edges("mass_1_source"),
            partner=bins.edges("mass_ratio" if bins.mass_ratio else "mass_2_source"),
            redshift=bins.edges("redshift"),
            chi_eff=bins.edges("chi_eff"),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells along each axis."""
        return tuple(len(edges) - 1 for edges in self)

    @property
    def group_axes(self) -> tuple[Array, Array, Array]:
        """The edges that bound the groups."""
        return self.chirp_mass, self.mass_1, self.redshift

    @property
    def group_shape(self) -> tuple[int, int]:
        """The number of a group's cells in the partner's mass and in χ_eff."""
        return len(self.partner) - 1, len(self.chi_eff) - 1


class _Group(NamedTuple):
    """The spans that the cells of a group share. Masses are in solar masses, in the source frame."""

    chirp_mass: Span
    mass_1: Span
    redshift: Span


class _Sums(NamedTuple):
    """What the samples of some cells add up to. The cells lie along the last axes of each array."""

    by_scramble: Array  # each scramble's estimate of the cell's part of ξ
    by_draw: Array  # the same part of ξ, in each of the model's draws
    unsearched: Array  # how much of it lies below the template bank
    mergers: Array  # the share of all mergers that has the cell's masses and redshifts, whatever their χ_eff

    @classmethod
    def zeros(cls, *shape: int) -> "_Sums":
        return cls(np.zeros((SCRAMBLES, *shape)), np.zeros((DRAWS, *shape)), np.zeros(shape), np.zeros(shape))


def cells_cost(model: Observation, population: Distribution, bins: Bins) -> float:
    """Return the evaluations that a grid needs if every cell reaches the sample limit.

    The few cells that go past the limit are charged when they do.

    Args:
        model: The observing run, or sum of runs.
        population: The population.
        bins: The grid.
    """
    edges = _Edges.of(bins)
    mass_spans = (len(edges.chirp_mass) - 1) * (len(edges.mass_1) - 1)
    inner_redshift_edges = len(edges.redshift) - 2
    samples_per_group = math.prod(edges.group_shape) * _sample_limit(bins)
    cost = 0.0
    for _, part in population.parts:
        # Masses that evolve are drawn in slabs of redshift, and each of the grid's inner edges may cut a slab in two.
        redshift_spans = len(part.redshift_slabs(0, part.z_max)) + inner_redshift_edges
        cost += redshift_spans * mass_spans * cost_of_draws(model, part, samples_per_group + _GROUP_COST)
    return cost


def detections_in_cells(
    model: Observation, population: Distribution, bins: Bins, seed: int, allowance: Allowance
) -> CellFigures:
    """Return the part of a population's ξ that lies in each cell of a grid, with its errors.

    Args:
        model: The observing run, or sum of runs.
        population: The population.
        bins: The grid.
        seed: The seed of the Sobol points.
        allowance: Is charged for the cells that go past the sample limit.
    """
    edges = _Edges.of(bins)
    group_indices = list(product(*(range(len(axis) - 1) for axis in edges.group_axes)))

    totals = _Sums.zeros(*edges.shape)
    is_imprecise = np.zeros(edges.shape, dtype=bool)
    for share, part in population.parts:
        integrator = GroupIntegrator(model, part, bins, seed, allowance, "bins")
        results = parallel_map(integrator.integrate, integrator.groups)
        for (chirp_mass, mass_1, redshift), (sums, imprecise) in zip(group_indices, results, strict=True):
            in_group = np.s_[..., chirp_mass, mass_1, :, redshift, :]
            for total, values in zip(totals, sums, strict=True):
                total[in_group] += share * values.reshape(total[in_group].shape)
            is_imprecise[in_group] |= imprecise.reshape(edges.group_shape)

    efficiency = totals.by_scramble.mean(axis=0)
    return CellFigures(
        efficiency=efficiency,
        error=sampling_error(totals.by_scramble),
        model_error=scatter(totals.by_draw / np.maximum(efficiency, 1e-300), model),
        is_imprecise=is_imprecise,
        is_unsearched=totals.unsearched > LARGEST_UNSEARCHED_SHARE * efficiency,
    )


def _sample_limit(bins: Bins) -> int:
    """Return the most samples that each cell of a grid gets in an ordinary round. It is a power of two."""
    fair_share = 2 ** math.floor(math.log2(_SAMPLES_OVER_ALL_CELLS / bins.cells))
    return int(np.clip(fair_share, _LOWEST_SAMPLE_LIMIT, _HIGHEST_SAMPLE_LIMIT))


def _mass_2_at(chirp_mass: float, mass_1: Array) -> Array:
    """Return the m2 that gives this chirp mass beside each m1. It may exceed m1, but stops rising at 1.32 m1."""
    # Cardano's formula gives the real root of q³ = c (1 + q), where c = (chirp mass / m1)⁵.
    c = np.clip(chirp_mass / mass_1, 1e-30, 1) ** 5
    cube_root = np.cbrt(c * (0.5 + np.sqrt(0.25 - c / 27)))
    q = cube_root + c / (3 * cube_root)
    return mass_1 * q


def _primaries_with_chirp_masses(chirp_masses: Span, lightest_body: float) -> Span:
    """Return limits on the m1 of binaries within this span of chirp mass, if no body is lighter than the given one."""
    lightest_body = max(lightest_body, 1e-6)
    lowest = 2**0.2 * chirp_masses[0]  # at equal masses
    # In units of the lightest body, m1 is at most the root of x³ = ratio⁵ (1 + x), which is below ratio^2.5 + 1.
    ratio = chirp_masses[1] / lightest_body
    highest = lightest_body * (ratio**2.5 + 1)
    return lowest, highest


def _tilting_rates(terms: Array, u: Points) -> Array:
    """Return the rates, by coordinate and cell, whose tilts follow the detections of a round.

    `terms` are weight × P by cell and sample, at the points `u`.
    """
    shares = terms / (terms.sum(axis=1, keepdims=True) + 1e-300)
    # Two samples at the centre are mixed in with the effective ones, so that one lucky detection does not decide.
    trust = 1 / (1 + 2 * np.square(shares).sum(axis=1))
    mean_offsets = [(shares * (u[name].reshape(shares.shape) - 0.5)).sum(axis=1) for name in _TILTED_COORDINATES]
    offsets = trust * np.array(mean_offsets)
    # To a few percent, this is the rate at which exp(rate × u) on [0, 1] has a mean of 1/2 + offset.
    rates = 4 * offsets * (3 - 4 * offsets**2) / (1 - 4 * offsets**2)
    return np.clip(_RATE_DAMPING * rates, -_STEEPEST_RATE, _STEEPEST_RATE)


class GroupIntegrator:
    """Integrates a population that is no mixture over the cells of any group of a grid.

    Args:
        model: The observing run, or sum of runs.
        population: The population.
        bins: The grid.
        seed: The seed of the Sobol points.
        allowance: Is charged for the cells that go past the sample limit.
        field: The option that asks for the grid, which an error blames.
        with_model_error: Whether to run the model's draws. If not, the sums are the same in every draw.

    Attributes:
        groups: The grid's groups, in the order of chirp mass, primary mass and redshift.
        cell_count: The number of cells in a group. They are numbered by the partner's mass and then by χ_eff.
    """

    def __init__(
        self,
        model: Observation,
        population: Distribution,
        bins: Bins,
        seed: int,
        allowance: Allowance,
        field: str,
        *,
        with_model_error: bool = True,
    ) -> None:
        if population.needs_adaptation and (peaks := population.peaks()):  # a cell's draws do not adapt to a Density
            raise narrow_peak_error(peaks[0], field)
        self.model = model
        self.population = population
        self.bins = bins
        self.seed = seed
        self.allowance = allowance
        self.field = field
        self.with_model_error = with_model_error
        self.sampler = Sampler.for_model(model, population.cosmology, "importance")
        self.edges = _Edges.of(bins)
        self.groups = [_Group(*spans) for spans in product(*map(pairwise, self.edges.group_axes))]
        self.cell_count = math.prod(self.edges.group_shape)

    def sample_side_by_side(self, mass_bins: Array, count: int) -> Array:
        """Return each scramble's estimate of the part of ξ in some bins, from one round that draws them all at once.

        The grid's only axis must be the primary's mass.

        Args:
            mass_bins: The numbers of the bins.
            count: The samples in each. Every bin takes the same points, with no tilt.
        """
        bin_of_sample = np.repeat(mass_bins, count)
        primaries = (self.edges.mass_1[bin_of_sample], self.edges.mass_1[bin_of_sample + 1])
        cells = np.zeros_like(mass_bins)  # each bin is the only cell of its group
        no_tilts = np.zeros((len(_TILTED_COORDINATES), len(mass_bins)))
        by_scramble = np.zeros((SCRAMBLES, len(mass_bins)))
        for slab in self._slabs(self.groups[0]):  # every group has the same slabs of redshift
            sums, _ = self._sample(slab._replace(mass_1=primaries), cells, count, no_tilts)
            by_scramble += sums.by_scramble
        return by_scramble

    def integrate(self, group: _Group) -> tuple[_Sums, Array]:
        """Return the sums of the cells in one `group`, and which of them are imprecise."""
        totals = _Sums.zeros(self.cell_count)
        is_imprecise = np.zeros(self.cell_count, dtype=bool)
        for slab in self._slabs(group):
            sums, is_imprecise_in_slab = self._sample_until_precise(slab)
            for total, values in zip(totals, sums, strict=True):
                total += values
            is_imprecise |= is_imprecise_in_slab
        return totals, is_imprecise

    def _slabs(self, group: _Group) -> list[_Group]:
        """Return the part of a group that can hold mergers, cut in redshift as the population needs to draw it."""
        lightest, heaviest = group.mass_1
        if self.bins.chirp_mass_source:
            lightest_body, _ = self.population.mass_range()
            lowest_possible, highest_possible = _primaries_with_chirp_masses(group.chirp_mass, lightest_body)
            lightest = max(lightest, lowest_possible)
            heaviest = min(heaviest, highest_possible)
        nearest = group.redshift[0]
        farthest = min(group.redshift[1], self.population.z_max)
        if nearest >= farthest or lightest >= heaviest:
            return []
        redshift_spans = self.population.redshift_slabs(nearest, farthest)
        return [_Group(group.chirp_mass, (lightest, heaviest), redshifts) for redshifts in redshift_spans]

    def _sample_until_precise(self, slab: _Group) -> tuple[_Sums, Array]:
        """Return the sums of a slab's cells after as many rounds as each needs, and which are still imprecise."""
        limit = _sample_limit(self.bins)
        count = min(_FIRST_SAMPLES, limit)
        sums = _Sums.zeros(self.cell_count)
        rates = np.zeros((len(_TILTED_COORDINATES), self.cell_count))
        unfinished = np.arange(self.cell_count)
        while len(unfinished):
            # The cells are drawn about a block of samples at a time, which bounds the memory.
            batches = min(math.ceil(len(unfinished) * count / POINTS_PER_BLOCK), len(unfinished))
            for cells in np.array_split(unfinished, batches):
                new_sums, rates[:, cells] = self._sample(slab, cells, count, rates[:, cells])
                for values, new_values in zip(sums, new_sums, strict=True):
                    values[..., cells] = new_values

            efficiency = sums.by_scramble.mean(axis=0)
            error = sampling_error(sums.by_scramble)
            could_be_seen = self._could_be_seen(efficiency, sums.mergers)
            is_imprecise = could_be_seen & (error > _IMPRECISE * efficiency)
            if count < limit:
                misses_the_target = (error > _TARGET_ERROR * efficiency) | (efficiency == 0)
                unfinished = np.flatnonzero(could_be_seen & misses_the_target)
                count = min(_GROWTH * count, limit)
            elif count == limit:
                brightest_first = np.flatnonzero(is_imprecise)[np.argsort(-efficiency[is_imprecise])]
                unfinished = brightest_first[: math.ceil(_LAST_CHANCE_SHARE * self.cell_count)]
                count = _GROWTH * limit
                self.allowance.spend(len(unfinished) * cost_of_draws(self.model, self.population, count), self.field)
            else:
                break
        return sums, is_imprecise

    def _could_be_seen(self, efficiency: Array, mergers: Array) -> Array:
        """Return which cells hold mergers that are detected, or that may be although none has been drawn yet."""
        is_detected = efficiency > _UNDETECTABLE * mergers
        # If the spins vary, a cell with no detection may just have a rare χ_eff.
        spins_vary = bool(self.population.variables & set(SPINS))
        may_be_rare = (efficiency == 0) & spins_vary
        return (mergers > 0) & (is_detected | may_be_rare)

    def _sample(self, slab: _Group, cells: Array, count: int, rates: Array) -> tuple[_Sums, Array]:
        """Return the sums of one round of `count` samples in each of some `cells`, and the rates for a next round.

        The `rates` of the tilts are by coordinate and cell.
        """
        model = self.model
        u, tilt_weights = self._tilted_points(count, rates)
        partner_index, chi_eff_index = np.unravel_index(np.repeat(cells, count), self.edges.group_shape)
        lowest_chi_eff = self.edges.chi_eff[chi_eff_index]
        highest_chi_eff = self.edges.chi_eff[chi_eff_index + 1]
        mass_2_limits = partial(self._mass_2_limits, slab.chirp_mass, partner_index)
        limits = Cell(slab.mass_1, slab.redshift, mass_2_limits, (lowest_chi_eff, highest_chi_eff))

        binaries, merger_weights = self.sampler.draw(self.population, u, limits)
        merger_weights = merger_weights * tilt_weights
        # The draws keep within the cell's masses and redshifts, but may stray from its χ_eff.
        weights = merger_weights * (binaries.chi_eff >= lowest_chi_eff) * (binaries.chi_eff < highest_chi_eff)

        inside = np.flatnonzero(weights > 0)  # only these need the network
        terms_by_run = np.zeros((len(model.runs), len(weights)))
        terms_by_run[:, inside] = weights[inside] * model.by_run(self.sampler.graph, binaries[inside])[:, 0]
        terms = model.mean_over_runs(terms_by_run).reshape(len(cells), count)
        by_scramble = terms.reshape(len(cells), SCRAMBLES, -1).mean(axis=2).T

        unsearched = np.zeros(len(cells))
        if is_unsearched := model.unsearched(binaries):
            unsearched_terms = model.mean_over_runs(terms_by_run * is_unsearched)
            unsearched = unsearched_terms.reshape(len(cells), count).mean(axis=1)

        sums = _Sums(
            by_scramble=by_scramble,
            by_draw=by_scramble.mean(axis=0) * self._draw_ratios(binaries, terms_by_run, terms),
            unsearched=unsearched,
            mergers=merger_weights.reshape(len(cells), count).mean(axis=1),
        )
        return sums, _tilting_rates(terms, u)

    def _tilted_points(self, count: int, rates: Array) -> tuple[Points, Array]:
        """Return the same `count` points for each cell in turn, tilted at that cell's rates, and their weights."""
        rates_by_name = {}
        for name, rates_by_cell in zip(_TILTED_COORDINATES, rates, strict=True):
            if rates_by_cell.any():  # the first round has no tilts, and is spared the work
                rates_by_name[name] = rates_by_cell[:, None]
        u, weights = exponential_tilt(np, sobol_points(self.seed, count), rates_by_name)
        by_cell_and_point = (rates.shape[1], count)
        points = {name: np.broadcast_to(values, by_cell_and_point).ravel() for name, values in u.items()}
        return points, np.ravel(weights)

    def _mass_2_limits(self, chirp_masses: Span, partner_index: Array, mass_1: Array) -> tuple[Array, Array]:
        """Return the lightest and heaviest m2 that keep each sample in its cell, beside its m1."""
        unit = mass_1 if self.bins.mass_ratio else 1
        lightest = unit * self.edges.partner[partner_index]
        heaviest = unit * self.edges.partner[partner_index + 1]
        if self.bins.chirp_mass_source:
            lightest = np.maximum(lightest, _mass_2_at(chirp_masses[0], mass_1))
            heaviest = np.minimum(heaviest, _mass_2_at(chirp_masses[1], mass_1))
            heaviest = np.maximum(heaviest, lightest)  # where the two spans do not overlap, the cell is empty
        return lightest, heaviest

    def _draw_ratios(self, binaries: Binaries, terms_by_run: Array, terms: Array) -> Array:
        """Return each cell's ξ_k / ξ, by draw k and cell, from a few of its typical detections.

        `terms_by_run` are weight × P by run and binary. `terms` are their mean over the runs, by cell and sample.
        """
        cell_count, count = terms.shape
        ratios = np.ones((DRAWS, cell_count))
        seen_cells = np.flatnonzero(terms.sum(axis=1) > 0)
        if not (self.with_model_error and self.model.card.draws and len(seen_cells)):
            return ratios

        mass_products = (binaries.mass_1_source * binaries.mass_2_source).reshape(terms.shape)
        redshifts = binaries.redshift.reshape(terms.shape)
        rows_by_cell = []
        for cell in seen_cells:
            rows_within_the_cell = typical_rows(mass_products[cell], redshifts[cell], terms[cell])
            rows_by_cell.append(cell * count + rows_within_the_cell)
        rows = np.concatenate(rows_by_cell)

        contributions_by_run = np.array(self.model.time_shares)[:, None] * terms_by_run[:, rows]
        ratios_by_binary = ratios_of_total(draw_ratios(self.model, binaries[rows]), contributions_by_run)
        ratios[:, seen_cells] = ratios_by_binary.reshape(DRAWS, len(seen_cells), -1).mean(axis=2)
        return ratios
