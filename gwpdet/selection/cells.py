"""A population's detections in cells of mass, redshift and χ_eff. Each cell has its own samples."""

import math
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import SPINS, TILTS, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.network.observation import Observation
from gwpdet.populations import evolving
from gwpdet.populations.joint_spins import chi_eff_of
from gwpdet.populations.mass import MassModel
from gwpdet.populations.mixture import AnyPopulation, merger_shares
from gwpdet.populations.parameters import context_of
from gwpdet.populations.population import Population
from gwpdet.populations.spin_effective import GaussianChiEff
from gwpdet.populations.steering import leaning
from gwpdet.selection.model_error import draw_ratios, evenly, mean_error, scatter
from gwpdet.selection.points import BLOCK, SCRAMBLES, Points, sobol_points
from gwpdet.selection.requests import Bins
from gwpdet.selection.sampling import Sampler
from gwpdet.threads import parallel_map

_FIRST_SAMPLES, _MOST_SAMPLES = 2**9, 2**15  # in a cell; they grow fourfold until it is known well enough
_BUDGET = 2**25  # samples, over all cells
_GOOD_ENOUGH = 0.0025
_FIXED_COST = 8192  # the grids for one span of primary mass and redshift take about as long as this many evaluations
_STAND_INS = 16  # detections that stand for a cell's, for its model_error
_LEANS = (0.0, 1.5, -1.5, 3.0, -3.0, 6.0, -6.0, 12.0, -12.0)
_STEERED = ("mass_1", "mass_2", "redshift", *SPINS)
_STEEPEST_RATE = 9.0
_WHOLE = {"mass_1_source": (0, 1e30), "mass_2_source": (0, 1e30), "redshift": (0, 1e30), "chi_eff": (-1, 1)}


class CellFigures(NamedTuple):
    """By primary mass, secondary mass or mass ratio, redshift and χ_eff. The cells' `efficiency` adds up to ξ."""

    efficiency: Array
    error: Array
    model_error: Array  # NaN if the model has none
    is_rough: Array  # holds mergers that could be seen, and its samples ran out


def _edges(bins: Bins) -> list[Array]:
    given = bins.axes | ({"mass_2_source": bins.mass_ratio} if bins.mass_ratio else {})
    return [np.array(given.get(name, whole), dtype=float) for name, whole in _WHOLE.items()]


def _most_samples(bins: Bins) -> int:
    return int(np.clip(2 ** math.floor(math.log2(_BUDGET / bins.cells)), _FIRST_SAMPLES // 2, _MOST_SAMPLES))


def _last_chances(cells: int) -> int:
    """How many of the cells that are worked out together may have four times the most, if they are still rough."""
    return math.ceil(cells / 8)


def cells_cost(population: AnyPopulation, bins: Bins) -> int:
    """In evaluations of one run, at most."""
    primaries, _, redshifts, _ = _edges(bins)
    slabs = sum(len(redshifts) - 1 + evolving.ANCHORS * bool(part.mass.lines()) for _, part in population.components())
    together = bins.cells // ((len(primaries) - 1) * (len(redshifts) - 1))
    return slabs * (len(primaries) - 1) * ((together + 4 * _last_chances(together)) * _most_samples(bins) + _FIXED_COST)


def in_cells(model: Observation, population: AnyPopulation, cosmology: Cosmology, bins: Bins, seed: int) -> CellFigures:
    primaries, partners, redshifts, chi_effs = edges = _edges(bins)
    sampler = Sampler.for_model(model, cosmology, "importance")
    shape = tuple(len(axis) - 1 for axis in edges)
    sums, errors, is_rough = np.zeros((SCRAMBLES, *shape)), np.zeros(shape), np.zeros(shape, dtype=bool)
    for share, (_, part) in zip(merger_shares(np, population, cosmology), population.components(), strict=True):
        cells = _Cells(model, sampler, part, bins, seed, partners, chi_effs, _spin_leans(part, chi_effs))
        jobs = list(product(enumerate(pairwise(primaries)), enumerate(pairwise(redshifts))))
        results = parallel_map(lambda job, cells=cells: cells.settle(job[0][1], job[1][1]), jobs)  # type: ignore[misc]
        for ((i, _), (k, _)), (by_scramble, model_error, rough) in zip(jobs, results, strict=True):
            sums[:, i, :, k] += share * by_scramble.reshape(SCRAMBLES, *shape[1::2])
            errors[i, :, k] += share * (model_error * by_scramble.mean(axis=0)).reshape(shape[1::2])
            is_rough[i, :, k] |= rough.reshape(shape[1::2])
    efficiency = sums.mean(axis=0)
    model_error = np.where(efficiency > 0, errors / np.maximum(efficiency, 1e-300), _least_error(model))
    return CellFigures(efficiency, sums.std(axis=0, ddof=1) / math.sqrt(SCRAMBLES), model_error, is_rough)


def _least_error(model: Observation) -> float:
    return (
        float(model.mean_over_runs([run.card.least_model_error for run in model.runs])) if model.card.draws else np.nan
    )


def _spin_leans(population: Population, edges: Array) -> Array:
    """For each span of χ_eff, the lean of the spins' coordinates that finds it best."""
    if population.spin.sets_tilts or (len(edges) == 2 and edges[0] <= -1 and edges[1] >= 1):
        return np.zeros(len(edges) - 1)
    effective = []
    for lean in _LEANS:
        u, weight = _leant(sobol_points(0, 4096, 1), lean)
        spins, _ = population.spins.draw(np, u, context_of(30.0, 21.0, 0.3))
        total, squares = (np.histogram(chi_eff_of(spins, 0.7), edges, weights=weight**power)[0] for power in (1, 2))
        effective.append(total**2 / np.maximum(squares, 1e-300))
    return np.array(_LEANS)[np.argmax(effective, axis=0)]


def _leant(u: Points, lean: Array) -> tuple[Points, Array]:
    return leaning(np, u, {name: lean if name in TILTS else np.abs(lean) for name in SPINS})


def _rates_that_follow(detected: Array, u: Points) -> Array:
    """By coordinate and cell. A few plain samples are mixed in, so that one lucky detection does not decide."""
    shares = detected / (detected.sum(axis=1, keepdims=True) + 1e-300)
    trust = 1 / (1 + 2 * np.square(shares).sum(axis=1))
    offsets = trust * np.array([(shares * (u[name].reshape(shares.shape) - 0.5)).sum(axis=1) for name in _STEERED])
    # The inverse of the mean of exp(rate × u) on [0, 1], to a few percent.
    rates = 4 * offsets * (3 - 4 * offsets**2) / (1 - 4 * offsets**2)
    return np.clip(0.8 * rates, -_STEEPEST_RATE, _STEEPEST_RATE)


@dataclass(frozen=True)
class _Cells:
    """The cells of one population that share a span of primary mass and of redshift, numbered flat."""

    model: Observation
    sampler: Sampler
    population: Population
    bins: Bins
    seed: int
    partners: Array
    chi_effs: Array
    leans: Array

    def settle(self, primaries: tuple[float, float], redshifts: tuple[float, float]) -> tuple[Array, Array, Array]:
        """Each cell's part of ξ by scramble, its model_error, and whether it is rough."""
        size, population = (len(self.partners) - 1) * (len(self.chi_effs) - 1), self.population
        sums, errors, is_rough = np.zeros((SCRAMBLES, size)), np.zeros(size), np.zeros(size, dtype=bool)
        low, high = redshifts[0], min(redshifts[1], population.z_max)
        for span, mass in evolving.slabs(population.mass, population.z_max, low, high) if low < high else ():
            most = _most_samples(self.bins)
            active, count, own = np.arange(size), min(_FIRST_SAMPLES, most), np.zeros((SCRAMBLES + 2, size))
            rates = np.zeros((len(_STEERED), size))
            while len(active):
                for part in np.array_split(active, min(math.ceil(len(active) * count / BLOCK), len(active))):
                    own[:, part], rates[:, part] = self._estimate(mass, primaries, span, part, count, rates[:, part])
                mean, error = own[:SCRAMBLES].mean(axis=0), own[:SCRAMBLES].std(axis=0, ddof=1) / math.sqrt(SCRAMBLES)
                could_be_seen = (own[-1] > 0) & ((mean > 1e-9 * own[-1]) | (mean == 0) & (not population.spin.is_zero))
                active = np.flatnonzero(could_be_seen & ((error > _GOOD_ENOUGH * mean) | (mean == 0)))
                rough = could_be_seen & (error > 4 * _GOOD_ENOUGH * mean)
                if count >= most:
                    brightest = np.flatnonzero(rough)[np.argsort(-mean[rough])]
                    active = brightest[: _last_chances(size) * (count == most)]
                count = min(4 * count, most) if count < most else 4 * most
            is_rough |= rough
            sums += own[:SCRAMBLES]
            errors += own[-2] * own[:SCRAMBLES].mean(axis=0)
        return sums, errors / np.maximum(sums.mean(axis=0), 1e-300), is_rough

    def _estimate(
        self,
        mass: MassModel,
        primaries: tuple[float, float],
        span: tuple[float, float],
        cells: Array,
        count: int,
        rates: Array,
    ) -> tuple[Array, Array]:
        """For each cell: ξ by scramble, model_error, and the share of mergers that have its masses and redshifts.

        Each coordinate leans at its rate. The rates that it returns follow the detections, for a next round.
        """
        u = {name: np.tile(points, len(cells)) for name, points in sobol_points(self.seed, count).items()}
        u, unleaning = leaning(
            np, u, {name: np.repeat(own, count) for name, own in zip(_STEERED, rates, strict=True) if own.any()}
        )
        binaries, weight, mergers = self._draw(mass, primaries, span, np.repeat(cells, count), u)
        weight, mergers = weight * unleaning, mergers * unleaning
        terms, drawn = np.zeros((len(self.model.runs), len(weight))), np.flatnonzero(weight > 0)
        terms[:, drawn] = weight[drawn] * self.model.by_run(self.sampler.graph, binaries[drawn])[:, 0]
        detected = self.model.mean_over_runs(terms).reshape(len(cells), -1)
        by_scramble = detected.reshape(len(cells), SCRAMBLES, -1).mean(axis=2).T
        figures = [
            by_scramble,
            self._model_errors(binaries, terms, len(cells)),
            mergers.reshape(len(cells), -1).mean(axis=1),
        ]
        return np.vstack(figures), _rates_that_follow(detected, u)

    def _draw(
        self, mass: MassModel, primaries: tuple[float, float], span: tuple[float, float], cell: Array, u: Points
    ) -> tuple[Binaries, Array, Array]:
        population, cosmology = self.population, self.sampler.cosmology
        partner, layer = np.divmod(cell, len(self.chi_effs) - 1)
        redshifts = population.redshift.distribution(np, cosmology, span)
        guide = self.sampler.guide(np, redshifts)

        def partners(m1: Array) -> tuple[Array, Array]:
            # A last edge of 1 holds equal masses too.
            edges = np.where(self.partners >= 1, 2, self.partners) if self.bins.mass_ratio else self.partners
            unit = m1 if self.bins.mass_ratio else 1
            return unit * edges[partner], unit * edges[partner + 1]

        mass_1, mass_2, mergers = mass.draw_within(u["mass_1"], u["mass_2"], primaries, partners, guide.mass_boost)
        mergers = mergers * math.exp(redshifts.log_norm - population.redshift.distribution(np, cosmology).log_norm)
        low, high = self.chi_effs[layer], self.chi_effs[layer + 1]
        quantile, weight = guide.steered_quantile(u["redshift"], mass_1, mass_2, (low + high) / 2 + 0.1)
        z = redshifts.quantile(quantile)
        context = context_of(mass_1, mass_2, z)
        if isinstance(population.spin, GaussianChiEff):
            spins, spin_weight = population.spin.draw_within(np, u, context, low, high)
        else:
            u, spin_weight = _leant(u, self.leans[layer]) if self.leans.any() else (u, 1.0)
            spins, possible = population.spins.draw(np, u, context)
            chi_eff = chi_eff_of(spins, mass_2 / mass_1)
            spin_weight = spin_weight * possible * (chi_eff >= low) * ((chi_eff < high) | (high >= 1))
        columns = {"mass_1_source": mass_1, "mass_2_source": mass_2, "redshift": z, **spins}
        return *self.sampler.complete(np, columns, mergers * weight * spin_weight, u), mergers

    def _model_errors(self, binaries: Binaries, terms: Array, cells: int) -> Array:
        errors, by_run = np.full(cells, _least_error(self.model)), terms.reshape(len(terms), cells, -1)
        total = self.model.mean_over_runs(by_run)
        seen = np.flatnonzero(total.sum(axis=1) > 0)
        if not (self.model.card.draws and len(seen)):
            return errors
        by_distance = np.argsort(binaries.redshift.reshape(cells, -1)[seen], axis=1)
        chosen = np.concatenate(
            [
                cell * total.shape[1] + order[evenly(total[cell, order], _STAND_INS)]
                for cell, order in zip(seen, by_distance, strict=True)
            ]
        )
        shares = (terms[:, chosen] / total.ravel()[chosen]).reshape(len(terms), len(seen), _STAND_INS) + 1e-30
        parts = [
            scatter(np.einsum("dcs,cs->dc", ratios.reshape(-1, len(seen), _STAND_INS), share), run)
            for run, ratios, share in zip(
                self.model.runs, draw_ratios(self.model, binaries[chosen]), shares, strict=True
            )
            if ratios is not None
        ]
        errors[seen] = mean_error(parts, np.array(self.model.time_shares)[:, None] * by_run[:, seen].sum(axis=2))
        return errors
