"""The Monte Carlo sums behind ξ, for one population that is no mixture."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gwpdet.arrays import Array
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import SCRAMBLES, sampling_error, sobol_blocks
from gwpdet.populations.protocol import Distribution
from gwpdet.selection.cautions import share_outside
from gwpdet.selection.model_error import population_ratios, typical_detections
from gwpdet.selection.reach import reach_table, share_beyond
from gwpdet.selection.sampling import Sampler


@dataclass
class Estimate:
    """Sums of weight × P over the number of samples. Those for a sum of runs are means by observing time."""

    model: Observation
    count: int  # of the samples
    by_run: Array  # each scramble's part of each run's ξ
    unsearched: Array  # the part of each run's ξ that lies below its template bank
    draw_ratios: list[Array]  # ξ_k / ξ for each run
    squares: float
    outside: float  # the part of ξ that lies outside the runs' domains
    unsupported: float  # and the part where no real injection supports them
    beyond: float  # ξ, times the share of the detections that would lie past z_max if the population went on
    mergers_outside: float  # the share of the mergers that lies outside the domains

    @property
    def total(self) -> float:
        return float(self.model.mean_over_runs(self.by_run).sum())

    @property
    def error(self) -> float:
        return float(sampling_error(SCRAMBLES * self.model.mean_over_runs(self.by_run)))

    @property
    def n_effective(self) -> float:
        return self.total**2 / self.squares if self.squares else 0.0


def estimate(model: Observation, sampler: Sampler, population: Distribution, seed: int, count: int) -> Estimate:
    """Return the sums for a `population` in a `model`, from `count` points of a `seed` that a `sampler` maps."""
    by_run = np.zeros((len(model.runs), SCRAMBLES))
    outside, unsupported, unsearched = np.zeros((3, len(model.runs)))
    squares = 0.0
    for block, (points, scramble) in enumerate(sobol_blocks(seed, count)):
        binaries, weight = sampler.draw(population, points)
        terms = weight / count * model.by_run(sampler.graph, binaries)[:, 0]
        by_run += [np.bincount(scramble, of_a_run, SCRAMBLES) for of_a_run in terms]
        squares += float(np.square(model.mean_over_runs(terms)).sum())
        outside += _sums_where(terms, model.outside(binaries))
        unsupported += _sums_where(terms, model.unsupported(binaries))
        if below_the_bank := model.unsearched(binaries):
            unsearched += _sums_where(terms, below_the_bank)
        if not block:
            typical = [typical_detections(binaries, of_a_run) for of_a_run in terms]

    farthest = max(1.5 * population.z_max, *(run.domain.redshift_max for run in model.runs))
    best_seen = typical[by_run.sum(axis=1).argmax()]
    beyond = share_beyond(reach_table(model, population.cosmology), population, best_seen, farthest)
    return Estimate(
        model=model,
        count=count,
        by_run=by_run,
        unsearched=unsearched,
        draw_ratios=list(map(population_ratios, model.runs, typical)),
        squares=squares,
        outside=float(model.mean_over_runs(outside)),
        unsupported=float(model.mean_over_runs(unsupported)),
        beyond=beyond * float(model.mean_over_runs(by_run).sum()),
        mergers_outside=share_outside(model, population),
    )


def _sums_where(terms: Array, masks: Sequence[Array]) -> list[float]:
    """Return each run's sum of its terms, over the rows that its mask marks."""
    return [of_a_run[mask].sum() for of_a_run, mask in zip(terms, masks, strict=True)]


def joined(model: Observation, parts: Sequence[Estimate]) -> Estimate:
    """Return the estimate for a sum of runs, the `model`, from those for the `parts` that its runs fall into."""
    if len(parts) == 1:
        return parts[0]
    shares = [part.model.observing_time_yr / model.observing_time_yr for part in parts]
    places = {run: (part, place) for part in parts for place, run in enumerate(part.model.runs)}
    in_order = [places[run] for run in model.runs]
    return Estimate(
        model=model,
        count=max(part.count for part in parts),
        by_run=np.array([part.by_run[place] for part, place in in_order]),
        unsearched=np.array([part.unsearched[place] for part, place in in_order]),
        draw_ratios=[part.draw_ratios[place] for part, place in in_order],
        squares=np.dot(np.square(shares), [part.squares for part in parts]),
        outside=np.dot(shares, [part.outside for part in parts]),
        unsupported=np.dot(shares, [part.unsupported for part in parts]),
        beyond=np.dot(shares, [part.beyond for part in parts]),
        mergers_outside=np.dot(shares, [part.mergers_outside for part in parts]),
    )
