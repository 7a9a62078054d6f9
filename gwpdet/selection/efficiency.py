"""ξ(Λ) = ∫ P(det | θ) p(θ | Λ) dθ, and VT = T ξ ∫ (dV_c/dz) ψ(z) / (1 + z) dz with ψ(0) = 1."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gwpdet.answers import Answer, distinct, note
from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.network.observation import Observation
from gwpdet.populations import evolving
from gwpdet.populations.mixture import AnyPopulation, Mixture, merger_shares
from gwpdet.populations.parameters import NumberPath
from gwpdet.populations.population import Population
from gwpdet.populations.rate import Rate, log_mergers_per_unit_rate
from gwpdet.results import (
    AnyEfficiency,
    Binned,
    EfficiencyAnswer,
    EfficiencyAnswers,
    MassShares,
    ModelIdentity,
    Part,
)
from gwpdet.selection.cautions import cautions, share_outside
from gwpdet.selection.cells import cells_cost, in_cells
from gwpdet.selection.gradient import gradient, gradient_cost
from gwpdet.selection.model_error import mean_error, population_error, typical_detections
from gwpdet.selection.points import SCRAMBLES, sobol_blocks
from gwpdet.selection.reach import reach_table, share_beyond
from gwpdet.selection.requests import Allowance, Bins, EfficiencyRequest, Limits
from gwpdet.selection.sampling import Evaluated, Sampler
from gwpdet.selection.variation import StatedPopulation, Variation
from gwpdet.threads import parallel_map

_Result = TypeVar("_Result")
_LARGEST_LOG = 650  # exp of more overflows, or nearly
_FIXED_COST = 4096  # building one population's grids takes about as long as this many evaluations
Mergers = tuple[float | None, float | None]  # a year: for a rate of 1 at z = 0, and for the rate that was given


def efficiency(model: Observation, request: EfficiencyRequest, limits: Limits) -> AnyEfficiency:
    rows = request.rows
    if request.bins:
        limits.check("cells", len(rows) * request.bins.cells, "bins")
    populations = [stated.as_population() for stated, _ in rows]
    allowance = Allowance(limits, len(model.runs))
    allowance.spend(sum(_cost(row[0], own, request) for row, own in zip(rows, populations, strict=True)), "n_samples")
    sampler = Sampler.for_model(model, cosmology_for(request.cosmology), request.method)
    answers = for_each_row(
        request, lambda row: _answer(model, sampler, populations[row], *rows[row], request, allowance)
    )
    return EfficiencyAnswers(results=answers, model=ModelIdentity(model.identity)) if request.is_list else answers[0]


def for_each_row(request: Any, answer: Callable[[int], _Result]) -> list[_Result]:
    """An error names its row, if the request has a list."""

    def numbered(row: int) -> _Result:
        try:
            return answer(row)
        except InvalidInputError as error:
            raise error.from_faults(f._replace(row=row if request.is_list else None) for f in error.errors) from None

    return parallel_map(numbered, range(len(request.rows)))


def _cost(stated: StatedPopulation, population: AnyPopulation, request: EfficiencyRequest) -> int:
    grids = sum(evolving.ANCHORS // 2 if part.mass.lines() else 1 for _, part in population.components())
    cost = grids * (
        max(request.samples, _FIXED_COST)
        + (gradient_cost(Variation(stated, request.cosmology)) if request.gradient else 0)
    )
    return cost + sum(cells_cost(population, bins) for bins in (request.bins, request.mass_bins) if bins)


class _Estimate:
    """Of one population that is no mixture. Each sum is of weight × P, over the number of samples."""

    def __init__(self, model: Observation, sampler: Sampler, population: Population, seed: int, count: int) -> None:
        self.by_run = np.zeros((len(model.runs), SCRAMBLES))
        self.squares = self.outside = self.unsupported = 0.0
        for block, (points, scramble) in enumerate(sobol_blocks(seed, count)):
            self.last_block = evaluated = Evaluated(model, sampler, population, points)
            binaries, by_run = evaluated.binaries, evaluated.weight / count * evaluated.by_run
            terms = model.mean_over_runs(by_run)
            self.by_run += [np.bincount(scramble, own, SCRAMBLES) for own in by_run]
            self.squares += float(np.square(terms).sum())
            self.outside += float(terms[~model.contains(binaries)].sum())
            self.unsupported += model.mean_over_runs(
                [own[rows].sum() for own, rows in zip(by_run, model.unsupported(binaries), strict=True)]
            )
            if not block:
                typical = [typical_detections(binaries, own) for own in by_run]
        self.total = float(model.mean_over_runs(self.by_run).sum())
        self.n_effective = self.total**2 / self.squares if self.squares else 0.0
        self.model_errors = list(map(population_error, model.runs, typical))
        self._find_strays(model, sampler, population, typical[self.by_run.sum(axis=1).argmax()])

    def _find_strays(self, model: Observation, sampler: Sampler, population: Population, typical: Binaries) -> None:
        self.mergers_outside = share_outside(model, population, sampler.cosmology)
        farthest = max(1.5 * population.z_max, *(run.domain.redshift_max for run in model.runs))
        table = reach_table(model, sampler.cosmology)
        self.beyond = self.total * share_beyond(table, population.redshift, sampler.cosmology, typical, farthest)


def _answer(
    model: Observation,
    sampler: Sampler,
    population: AnyPopulation,
    stated: StatedPopulation,
    rate: Rate | None,
    request: EfficiencyRequest,
    allowance: Allowance,
) -> EfficiencyAnswer:
    cosmology = sampler.cosmology
    mergers, shares = _mergers_a_year(population, cosmology, rate), merger_shares(np, population, cosmology)
    parts = [_Estimate(model, sampler, part, request.seed, request.samples) for _, part in population.components()]

    def summed(name: str, power: int = 1) -> Any:
        return sum(share**power * getattr(part, name) for share, part in zip(shares, parts, strict=True))

    by_run, total = summed("by_run"), float(summed("total"))
    seen = [share * part.by_run.sum(axis=1) for share, part in zip(shares, parts, strict=True)]
    errors = [
        mean_error([part.model_errors[run] for part in parts], [own[run] for own in seen]) for run in range(len(by_run))
    ]
    result: dict[str, Any] = {
        **_figures(model, by_run, errors, mergers),
        "n_effective": float(total**2 / summed("squares", 2)) if summed("squares", 2) else 0.0,
        "n_samples": request.samples,
        "z_max": population.z_max,
        "out_of_domain_fraction": min(float(summed("mergers_outside")), 1.0),
        "out_of_domain_detected_fraction": min(float(summed("outside")) / (total or 1), 1.0),
    }
    fractions = (float(summed(name)) / (total or 1) for name in ("unsupported", "beyond"))
    notes = [*model.notes, *population.notes(), *cautions(result | {"parts": parts}, *fractions)]
    if model.is_sum:
        runs = zip(model.runs, by_run, errors, strict=True)
        result["by_run"] = Answer({run.name: _figures(run, own[None], [error], mergers) for run, own, error in runs})
    if isinstance(population, Mixture):
        result["by_component"] = [
            _figures(
                model,
                part.by_run,
                part.model_errors,
                (_mergers_a_year(own, cosmology, None)[0], mergers[1] and share * mergers[1]),
            )
            for own, share, part in zip(population.mixture, shares, parts, strict=True)
        ]
    if request.gradient:
        variation = Variation(stated, request.cosmology)
        drawn = [part.last_block for part in parts]
        derivatives = gradient(model, sampler, variation, request.seed, request.samples, allowance.spend, drawn)
        result["gradient"] = _nested({path: derivative.value for path, derivative in derivatives.items()})
        if noisy := [".".join(map(str, path)) for path, derivative in derivatives.items() if not derivative.is_certain]:
            notes.append(
                note("gradient_uncertain", f"These derivatives may be off by more than 2%: {', '.join(noisy[:20])}.")
            )
    if request.mass_bins:
        result["mass_1_shares"] = _mass_shares(model, population, cosmology, request.mass_bins, request.seed, total)
    if request.bins:
        result["binned"], rough = _binned(model, population, cosmology, request.bins, request.seed, mergers[0])
        notes += [note("rough_cells", f"{rough} cells are known to worse than 1%; see their error.")] if rough else []
    return EfficiencyAnswer(result, notes=distinct(notes), model=ModelIdentity(model.identity))


def _figures(model: Observation, by_run: Array, model_errors: list[float | None], mergers: Mergers) -> Part:
    """Of one run or of their sum, from each run's and scramble's part of ξ."""
    sums = model.mean_over_runs(by_run)
    xi = min(float(sums.sum()), model.ceiling)
    volume, count = (None if yearly is None else float(xi * model.observing_time_yr * yearly) for yearly in mergers)
    return Part(
        efficiency=xi,
        error=float(sums.std(ddof=1)) * math.sqrt(SCRAMBLES),
        model_error=mean_error(model_errors, model.time_shares * by_run.sum(axis=1)),
        sensitive_vt=volume,
        expected_detections=count,
    )


def _mergers_a_year(population: AnyPopulation, cosmology: Cosmology, rate: Rate | None) -> Mergers:
    log_volume = float(log_mergers_per_unit_rate(np, population, cosmology))
    volume = math.exp(log_volume) if log_volume < _LARGEST_LOG else None
    if rate is None:
        return volume, None

    if rate.mass_1 is not None and "mass_1_source" not in population.variables:
        raise InvalidInputError("a single mass has no rate per solar mass; leave mass_1 out", field="rate.mass_1")
    for mass_1 in (None,) if rate.mass_1 is None else (None, rate.mass_1):
        field = "redshift" if mass_1 is None else "mass_1"
        log_mergers = float(log_mergers_per_unit_rate(np, population, cosmology, rate.redshift, mass_1))
        if log_mergers + math.log1p(rate.value) > _LARGEST_LOG:
            message = f"the population has no mergers at this {field}; give the rate where it has some"
            raise InvalidInputError(message, field=f"rate.{field}")
    return volume, rate.value * math.exp(log_mergers)


def _binned(
    model: Observation, population: AnyPopulation, cosmology: Cosmology, bins: Bins, seed: int, mergers: float | None
) -> tuple[Binned, int]:
    cells, shape = in_cells(model, population, cosmology, bins, seed), [len(edges) - 1 for edges in bins.axes.values()]
    exposure = np.nan if mergers is None else mergers * model.observing_time_yr
    arrays = {
        "sensitive_vt": exposure * cells.efficiency,
        "error": exposure * cells.error,
        "model_error": cells.model_error,
    }
    lists = {name: np.ma.masked_invalid(values).reshape(shape).tolist() for name, values in arrays.items()}
    return Binned(axes=Answer(bins.axes), **lists), int(cells.is_rough.sum())


def _mass_shares(
    model: Observation, population: AnyPopulation, cosmology: Cosmology, bins: Bins, seed: int, total: float
) -> MassShares:
    cells, below = in_cells(model, population, cosmology, bins, seed), 0.0
    for share, (_, part) in zip(merger_shares(np, population, cosmology), population.components(), strict=True):
        redshifts = part.redshift.distribution(np, cosmology)
        for span, mass in evolving.slabs(part.mass, part.z_max, 0, part.z_max):
            below += share * np.diff(redshifts.cdf(np.array(span))) * mass.primary_cdf(np.array(bins.mass_1_source))
    detected, error = (np.ravel(values / (total or 1)).tolist() for values in (cells.efficiency, cells.error))
    return MassShares(population=np.maximum(np.diff(below), 0).tolist(), detected=detected, detected_error=error)


def _nested(values: dict[NumberPath, float]) -> Any:
    branches: dict[Any, dict[NumberPath, float]] = {}
    for path, value in values.items():
        if not path:
            return value
        branches.setdefault(path[0], {})[path[1:]] = value
    nested = {key: _nested(branch) for key, branch in branches.items()}
    return list(nested.values()) if 0 in nested else Answer(nested)
