"""ξ(Λ) = ∫ P(det | θ) p(θ | Λ) dθ, and VT = T ξ ∫ (dV_c/dz) ψ(z) / (1 + z) dz with ψ(0) = 1."""

import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gwpdet.answers import Answer, Note, distinct, note
from gwpdet.arrays import Array
from gwpdet.bins import Bins, as_asked, binned_answer, grids_of
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import SCRAMBLES, sampling_error
from gwpdet.populations.parameters import NumberPath
from gwpdet.populations.protocol import Distribution, Stated
from gwpdet.populations.rate import Rate, log_mergers_per_unit
from gwpdet.requests import EfficiencyRequest
from gwpdet.results import AnyEfficiency, Binned, EfficiencyAnswer, EfficiencyAnswers, MassShares, ModelIdentity, Part
from gwpdet.selection.assumed_end import require_an_end_that_does_not_matter
from gwpdet.selection.cautions import FEW_SAMPLES, cautions
from gwpdet.selection.cells import CellFigures, cells_cost, in_cells
from gwpdet.selection.costs import GRID_COST, Allowance, Limits, cost_of_draws
from gwpdet.selection.estimate import Estimate, estimate, joined
from gwpdet.selection.gradient import Gradient, gradient_points, numbers_of
from gwpdet.selection.model_error import of_total, stated_error
from gwpdet.selection.rate_estimate import rate_estimate
from gwpdet.selection.sampling import Sampler
from gwpdet.selection.template_bank import require_searched_in_each_run
from gwpdet.threads import parallel_map

_Result = TypeVar("_Result")
_LARGEST_LOG = 650  # exp of more overflows, or nearly
_TARGET_ERROR, _MOST_DOUBLED = 0.002, 2**20  # adapted draws double until ξ is known this well, or they are this many
_UNDETECTABLE = 1e-12  # below this ξ, it does not matter how well it is known


class _Mergers(NamedTuple):
    """In a year. Each is None where it has no meaning."""

    per_unit_local_rate: float | None
    at_the_given_rate: float | None


def efficiency(model: Observation, request: EfficiencyRequest, limits: Limits) -> AnyEfficiency:
    """The answer of /efficiency, for a `request` about the run or sum `model`, within `limits`."""
    rows, cosmology = request.rows, cosmology_for(request.cosmology)
    limits.check("cells", len(rows) * sum(grid.cells for grid in grids_of(request.bins)), "bins")
    allowance, costs = Allowance(limits), Counter[str]()
    for stated, _ in rows:
        costs.update(_costs(model, stated, request))
    allowance.spend(costs.total(), max(costs, key=lambda option: costs[option], default="n_samples"))
    answers = for_each_row(request, lambda row: _answer(model, cosmology, *rows[row], request, allowance))
    if not request.is_list:
        return answers[0]
    return EfficiencyAnswers(results=answers, model=ModelIdentity.in_this_release(model.identity))


def for_each_row(request: Any, answer: Callable[[int], _Result]) -> list[_Result]:
    """An error names its row, if the request has a list."""

    def numbered(row: int) -> _Result:
        try:
            return answer(row)
        except InvalidInputError as error:
            raise error.from_faults(f._replace(row=row if request.is_list else None) for f in error.errors) from None

    return parallel_map(numbered, range(len(request.rows)))


def _costs(model: Observation, stated: Stated, request: EfficiencyRequest) -> dict[str, float]:
    """In evaluations, by the option that asks for them."""
    population = stated.build(np, cosmology_for(request.cosmology))
    costs = {"n_samples": cost_of_draws(model, population, request.samples)}
    if request.gradient:
        each = cost_of_draws(model, population, gradient_points(request.importance_samples) + GRID_COST)
        costs["gradient"] = (1 + len(numbers_of(stated, request.cosmology))) * each
    for option, grids in (("bins", request.bins), ("mass_1_bins", request.mass_bins)):
        costs[option] = sum(cells_cost(model, population, grid) for grid in grids_of(grids))
    return costs


def _estimate(
    model: Observation, sampler: Sampler, part: Distribution, request: EfficiencyRequest, allowance: Allowance
) -> Estimate:
    """Return the sums for one part. Unless the request says how many to draw, the draws double until they suffice."""
    found = estimate(model, sampler, part, request.seed, request.samples)
    while not request.n_samples and found.count < _MOST_DOUBLED:
        if not (_has_too_few_samples(found, part) or (sampler.maps and _is_imprecise(found))):
            break
        allowance.spend(cost_of_draws(model, part, 2 * found.count), "n_samples")
        found = estimate(model, sampler, part, request.seed, 2 * found.count)
    if not request.n_samples and _has_too_few_samples(found, part):
        message = (
            f"only {found.n_effective:.0f} of {found.count:,} draws count, so neither ξ nor its error can be trusted; "
            "bring a Density's bounds closer to where it is not zero, or raise n_samples with the default method"
        )
        raise InvalidInputError(message, field=request.population_field)
    return found


def _has_too_few_samples(found: Estimate, part: Distribution) -> bool:
    """A Density that seems to be zero may only have been missed. Any other population is then undetectable."""
    return found.n_effective < FEW_SAMPLES and (part.needs_adaptation or found.total > _UNDETECTABLE)


def _is_imprecise(found: Estimate) -> bool:
    return found.error >= _TARGET_ERROR * found.total


def _estimates(
    samplers: dict[Observation, Sampler],
    model: Observation,
    population: Distribution,
    request: EfficiencyRequest,
    allowance: Allowance,
) -> list[Estimate]:
    """Return the sums for each part of a population. Runs that differ in reach have `samplers` of their own."""
    estimates = []
    for share, part in population.parts:
        by_reach = [_estimate(runs, sampler, part, request, allowance) for runs, sampler in samplers.items()]
        for found in by_reach:
            if share and part.end_is_assumed and found.model.has_forecast:
                beyond = found.beyond / (found.total or 1)
                require_an_end_that_does_not_matter(beyond, part.z_max, found.model.name, request.population_field)
        estimates.append(joined(model, by_reach))
    return estimates


def _answer(
    model: Observation,
    cosmology: Cosmology,
    stated: Stated,
    rate: Rate | None,
    request: EfficiencyRequest,
    allowance: Allowance,
) -> EfficiencyAnswer:
    population = stated.build(np, cosmology)
    mergers, shares = _mergers_a_year(population, rate), [share for share, _ in population.parts]

    def sampler_for(runs: Observation) -> Sampler:
        return Sampler.for_model(runs, cosmology, request.method).adapted_to(population, runs, request.seed)

    samplers = {runs: sampler_for(runs) for runs in model.alike_in_reach}
    parts = _estimates(samplers, model, population, request, allowance)
    is_adapted = any(sampler.maps for sampler in samplers.values())
    has_rate = population.log_mergers_per_unit_rate() is not None

    def summed(name: str, power: int = 1) -> Any:
        return sum(share**power * getattr(part, name) for share, part in zip(shares, parts, strict=True))

    by_run, total = summed("by_run"), float(summed("total"))
    require_searched_in_each_run(model, summed("unsearched"), by_run.sum(axis=1), request.population_field)
    seen = [share * part.by_run.sum(axis=1) for share, part in zip(shares, parts, strict=True)]
    ratios = [of_total([p.draw_ratios[run] for p in parts], [own[run] for own in seen]) for run in range(len(by_run))]
    result: dict[str, Any] = {
        **_figures(model, by_run, ratios, mergers, has_rate),
        "n_effective": float(total**2 / summed("squares", 2)) if summed("squares", 2) else 0.0,
        "n_samples": parts[0].count,
        "z_max": population.z_max,
        "out_of_domain_fraction": min(float(summed("mergers_outside")), 1.0),
        "out_of_domain_detected_fraction": min(float(summed("outside")) / (total or 1), 1.0),
    }
    fewest = min(result["n_effective"], *(part.n_effective for part in parts))
    notes = [*model.notes, *population.notes()]
    notes += cautions(
        outside=result["out_of_domain_detected_fraction"],
        unsupported=float(summed("unsupported")) / (total or 1),
        truncated=float(summed("beyond")) / (total or 1),
        n_effective=fewest,
    )
    if has_rate and result["sensitive_vt"] is None:
        notes.append(note("no_local_rate", "The rate is zero at z = 0, which sensitive_vt is relative to."))
    if is_adapted and not request.n_samples and _is_imprecise(parts[0]):
        message = f"The error is above 0.2% with {parts[0].count:,} draws; narrow the bounds, or set n_samples."
        notes.append(note("sample_limit_reached", message))
    if model.is_sum:
        runs = zip(model.runs, by_run, ratios, strict=True)
        result["by_run"] = Answer({r.name: _figures(r, own[None], [e], mergers, has_rate) for r, own, e in runs})
    if population.is_mixture:
        result["by_component"] = []
        for (share, own), part in zip(population.parts, parts, strict=True):
            alone = _mergers_a_year(own, None)._replace(at_the_given_rate=mergers[1] and share * mergers[1])
            result["by_component"].append(_figures(model, part.by_run, part.draw_ratios, alone, has_rate))
    if request.n_observed is not None:
        result["rate_estimate"] = rate_estimate(request, result["sensitive_vt"], result["model_error"])
    if request.gradient:
        if is_adapted:
            sampler = samplers.get(model) or sampler_for(model)
        else:
            sampler = Sampler.for_model(model, cosmology, "importance")
        count = gradient_points(parts[0].count if is_adapted else request.importance_samples)
        gradient = Gradient(model, sampler, stated, request.cosmology, request.seed, count, allowance)
        notes += _add_gradient(result, gradient)
    cells_of = partial(in_cells, model, population, seed=request.seed, allowance=allowance)
    if request.mass_bins:
        result["mass_1_shares"] = _mass_shares(population, request.mass_bins, cells_of(request.mass_bins), result)
    if request.bins:
        grids = [_binned(model, grid, cells_of(grid), mergers[0]) for grid in grids_of(request.bins)]
        result["binned"] = as_asked(request.bins, [binned for binned, _ in grids])
        if imprecise := sum(count for _, count in grids):
            notes.append(note("rough_cells", f"{imprecise} cells are known to worse than 1%; see their error."))
    return EfficiencyAnswer(result, notes=distinct(notes), model=ModelIdentity.in_this_release(model.identity))


def _figures(
    model: Observation, by_run: Array, draw_ratios: list[Array], mergers: _Mergers, is_normalised: bool
) -> Part:
    """Of one run or of their sum, from each run's and scramble's part of ξ."""
    sums = model.mean_over_runs(by_run)
    xi = min(float(sums.sum()), model.ceiling if is_normalised else math.inf)
    volume, count = (None if yearly is None else float(xi * model.observing_time_yr * yearly) for yearly in mergers)
    return Part(
        efficiency=xi,
        error=float(sampling_error(SCRAMBLES * sums)),
        model_error=stated_error(of_total(draw_ratios, model.time_shares * by_run.sum(axis=1)), model),
        sensitive_vt=volume,
        expected_detections=count,
    )


def _mergers_a_year(population: Distribution, rate: Rate | None) -> _Mergers:
    log_volume = population.log_mergers_per_unit_rate()
    volume = math.exp(log_volume) if log_volume is not None and log_volume < _LARGEST_LOG else None
    return _Mergers(volume, None if rate is None else mergers_at_rate(population, rate))


def mergers_at_rate(population: Distribution, rate: Rate) -> float:
    """Return a `population`'s mergers per year of observing, at this `rate`."""
    for field, given in (("redshift", rate.model_copy(update={"mass_1": None})), ("mass_1", rate)):
        log_mergers = float(log_mergers_per_unit(given, population))
        if log_mergers + math.log1p(rate.value) > _LARGEST_LOG:
            message = f"the population has no mergers at this {field}; give the rate where it has some"
            raise InvalidInputError(message, field=f"rate.{field}")
    return rate.value * math.exp(log_mergers)


def _add_gradient(result: dict[str, Any], gradient: Gradient) -> list[Note]:
    derivatives = gradient.derivatives()
    result["gradient"] = _nested({path: one.value for path, one in derivatives.items()})
    result["gradient_error"] = _nested({path: one.error for path, one in derivatives.items()})
    noisy = [".".join(map(str, path)) for path, one in derivatives.items() if not one.is_certain]
    message = f"These derivatives may be off by more than 2%: {', '.join(noisy[:20])}. See gradient_error."
    return [note("gradient_uncertain", message)] if noisy else []


def _binned(model: Observation, bins: Bins, cells: CellFigures, mergers: float | None) -> tuple[Binned, int]:
    exposure = np.nan if mergers is None else mergers * model.observing_time_yr
    arrays = {
        "sensitive_vt": exposure * cells.efficiency,
        "error": exposure * cells.error,
        "model_error": cells.model_error,
        "efficiency": cells.efficiency,
        "efficiency_error": cells.error,
    }
    return binned_answer(bins, arrays, cells.is_unsearched), int(cells.is_imprecise.sum())


def _mass_shares(population: Distribution, bins: Bins, cells: CellFigures, whole: Any) -> MassShares:
    total = whole["efficiency"] or 1
    detected = cells.efficiency.ravel() / total
    return MassShares(
        population=np.maximum(np.diff(population.primary_cdf(bins.edges("mass_1_source"))), 0).tolist(),
        detected=detected.tolist(),
        detected_error=(np.hypot(cells.error.ravel(), detected * whole["error"]) / total).tolist(),
    )


def _nested(values: dict[NumberPath, float]) -> Any:
    branches: dict[Any, dict[NumberPath, float]] = {}
    for path, value in values.items():
        if not path:
            return value
        branches.setdefault(path[0], {})[path[1:]] = value
    nested = {key: _nested(branch) for key, branch in branches.items()}
    return list(nested.values()) if 0 in nested else Answer(nested)
