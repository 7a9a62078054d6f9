"""The Monte Carlo sums behind ξ, and how they combine over the runs of a sum and the parts of a mixture."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gwpdet.arrays import Array
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import SCRAMBLES, sampling_error, sobol_blocks
from gwpdet.populations.protocol import Distribution
from gwpdet.selection.cautions import share_of_mergers_outside
from gwpdet.selection.model_error import population_ratios, ratios_of_total, typical_detections
from gwpdet.selection.reach import reach_table, share_beyond
from gwpdet.selection.sampling import Sampler

# To see what z_max cuts off, a population is continued to this multiple of it, or to the end of the runs' domains.
_CONTINUATION_FACTOR = 1.5


@dataclass
class Estimate:
    """Sums of the terms weight × P / count. A single number for a sum of runs is their mean by observing time.

    Args:
        model: The observing run, or sum of runs, that gave P.
        count: The number of samples.
        by_run: Each scramble's part of each run's ξ, of shape (runs, scrambles). A run's row adds up to its ξ.
        unsearched: The part of each run's ξ that lies below its template bank, of shape (runs,).
        draw_ratios: For each run, ξ_k / ξ over the model's draws k.
        squares: The sum of the squared terms, which gives the effective sample size.
        outside: The part of ξ that lies outside the runs' domains.
        unsupported: The part of ξ that lies where no real injection supports the runs.
        beyond: ξ times the share of the detections that would lie past z_max, if the population went on.
        mergers_outside: The share of the mergers, detected or not, that lies outside the runs' domains.
    """

    model: Observation
    count: int
    by_run: Array
    unsearched: Array
    draw_ratios: list[Array]
    squares: float
    outside: float
    unsupported: float
    beyond: float
    mergers_outside: float

    @property
    def total(self) -> float:
        """The estimate of ξ."""
        return float(self.model.mean_over_runs(self.by_run).sum())

    @property
    def error(self) -> float:
        """The one-sigma sampling error of ξ, from the scatter of the scrambles."""
        efficiency_by_scramble = SCRAMBLES * self.model.mean_over_runs(self.by_run)
        return float(sampling_error(efficiency_by_scramble))

    @property
    def n_effective(self) -> float:
        """The effective sample size, (Σ wP)² / Σ (wP)²."""
        return float(self.total**2 / self.squares) if self.squares else 0.0

    def share_of_detections(self, part: float) -> float:
        """Return a `part` of ξ, such as `outside`, as a share of the whole. It is zero if nothing is detected."""
        return float(part / (self.total or 1))


def estimate(model: Observation, sampler: Sampler, population: Distribution, seed: int, count: int) -> Estimate:
    """Draw binaries from a population, run the network on them, and return the sums.

    Args:
        model: The observing run, or sum of runs.
        sampler: What turns points into weighted binaries.
        population: A population that is no mixture.
        seed: The seed of the Sobol points.
        count: How many binaries to draw. It is a multiple of the number of scrambles.
    """
    runs = len(model.runs)
    by_run = np.zeros((runs, SCRAMBLES))
    outside = np.zeros(runs)
    unsupported = np.zeros(runs)
    unsearched = np.zeros(runs)
    squares = 0.0
    for block_number, (points, scramble_numbers) in enumerate(sobol_blocks(seed, count)):
        binaries, weights = sampler.draw(population, points)
        probability = model.by_run(sampler.graph, binaries)[:, 0]  # by run and binary
        terms = weights / count * probability
        scrambles = np.arange(scramble_numbers[0], scramble_numbers[-1] + 1)  # each has as many points, in turn
        by_run[:, scrambles] += terms.reshape(runs, len(scrambles), -1).sum(axis=2)
        squares += float(np.square(model.mean_over_runs(terms)).sum())
        outside += _sums_where(terms, model.outside(binaries))
        unsupported += _sums_where(terms, model.unsupported(binaries))
        if is_unsearched := model.unsearched(binaries):
            unsearched += _sums_where(terms, is_unsearched)
        if block_number == 0:  # one block is enough to choose from
            typical = typical_detections(model, binaries, weights, probability)

    most_sensitive_run = by_run.sum(axis=1).argmax()
    farthest = max(_CONTINUATION_FACTOR * population.z_max, model.farthest_redshift)
    table = reach_table(model, population.cosmology)
    share_past_z_max = share_beyond(table, population, typical.binaries, typical.shares[most_sensitive_run], farthest)
    efficiency = float(model.mean_over_runs(by_run).sum())
    return Estimate(
        model=model,
        count=count,
        by_run=by_run,
        unsearched=unsearched,
        draw_ratios=population_ratios(model, typical),
        squares=squares,
        outside=float(model.mean_over_runs(outside)),
        unsupported=float(model.mean_over_runs(unsupported)),
        beyond=share_past_z_max * efficiency,
        mergers_outside=share_of_mergers_outside(model, population),
    )


def _sums_where(terms: Array, masks: Sequence[Array]) -> list[float]:
    """Return each run's sum of its terms, over the rows that its mask marks."""
    return [run_terms[mask].sum() for run_terms, mask in zip(terms, masks, strict=True)]


def combine_runs(model: Observation, groups: Sequence[Estimate]) -> Estimate:
    """Return the estimate for a sum of runs, from those for groups of its runs that were sampled apart.

    Args:
        model: The sum of runs.
        groups: One population's estimate in each group. Every run is in exactly one of them.
    """
    if len(groups) == 1:
        return groups[0]
    by_run = {}
    unsearched = {}
    draw_ratios = {}
    for group in groups:
        for index, run in enumerate(group.model.runs):
            by_run[run] = group.by_run[index]
            unsearched[run] = group.unsearched[index]
            draw_ratios[run] = group.draw_ratios[index]

    time_shares = [group.model.observing_time_yr / model.observing_time_yr for group in groups]
    return Estimate(
        model=model,
        count=max(group.count for group in groups),
        by_run=np.array([by_run[run] for run in model.runs]),
        unsearched=np.array([unsearched[run] for run in model.runs]),
        draw_ratios=[draw_ratios[run] for run in model.runs],
        squares=np.dot(np.square(time_shares), [group.squares for group in groups]),
        outside=np.dot(time_shares, [group.outside for group in groups]),
        unsupported=np.dot(time_shares, [group.unsupported for group in groups]),
        beyond=np.dot(time_shares, [group.beyond for group in groups]),
        mergers_outside=np.dot(time_shares, [group.mergers_outside for group in groups]),
    )


def combine_parts(shares: Sequence[float], parts: Sequence[Estimate]) -> Estimate:
    """Return the estimate for a whole population, from those for its parts. Its count is that of the first part.

    Args:
        shares: Each part's share of the mergers. A population that is no mixture has one part, with a share of 1.
        parts: Each part's estimate, all in the same model.
    """
    if len(parts) == 1:
        return parts[0]
    model = parts[0].model
    weighted_parts = list(zip(shares, parts, strict=True))

    draw_ratios = []
    for run in range(len(model.runs)):
        ratios_by_part = [part.draw_ratios[run] for part in parts]
        efficiency_by_part = [share * part.by_run[run].sum() for share, part in weighted_parts]
        draw_ratios.append(ratios_of_total(ratios_by_part, efficiency_by_part))

    return Estimate(
        model=model,
        count=parts[0].count,
        by_run=sum(share * part.by_run for share, part in weighted_parts),
        unsearched=sum(share * part.unsearched for share, part in weighted_parts),
        draw_ratios=draw_ratios,
        squares=sum(share**2 * part.squares for share, part in weighted_parts),
        outside=sum(share * part.outside for share, part in weighted_parts),
        unsupported=sum(share * part.unsupported for share, part in weighted_parts),
        beyond=sum(share * part.beyond for share, part in weighted_parts),
        mergers_outside=sum(share * part.mergers_outside for share, part in weighted_parts),
    )
