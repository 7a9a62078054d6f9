"""The share of a population that is detected, and its sensitive volume. This module puts their answer together.

    ξ(Λ) = ∫ P(det | θ) p(θ | Λ) dθ
    VT = T ξ ∫ (dV_c/dz) ψ(z) / (1 + z) dz

T is the observing time, and ψ is the merger rate relative to its value at z = 0.
"""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gwpdet.answers import Answer, Note, distinct_notes, note
from gwpdet.arrays import Array
from gwpdet.bins import Bins, binned_answer, grids_of, one_or_list_as_asked
from gwpdet.cosmology import cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import SCRAMBLES, sampling_error
from gwpdet.populations.parameters import NumberPath
from gwpdet.populations.population import as_flat_hyperparameters
from gwpdet.populations.protocol import Distribution, StatedPopulation
from gwpdet.populations.rate import Rate, log_mergers_per_unit
from gwpdet.requests import EfficiencyRequest
from gwpdet.results import AnyEfficiency, Binned, EfficiencyAnswer, EfficiencyAnswers, MassShares, ModelIdentity, Part
from gwpdet.selection.assumed_end import require_an_end_that_does_not_matter
from gwpdet.selection.cautions import cautions
from gwpdet.selection.cells import cells_cost, detections_in_cells
from gwpdet.selection.costs import GRID_COST, Allowance, Limits, cost_of_draws
from gwpdet.selection.estimate import Estimate, combine_parts, combine_runs
from gwpdet.selection.gradient import Gradient, gradient_points, parameters_of
from gwpdet.selection.mass_shares import detections_by_primary_mass
from gwpdet.selection.model_error import ratios_of_total, stated_error
from gwpdet.selection.rate_estimate import rate_estimate
from gwpdet.selection.sample_size import estimate_with_enough_samples, is_imprecise
from gwpdet.selection.sampling import Sampler
from gwpdet.selection.template_bank import require_searched_in_each_run
from gwpdet.threads import parallel_map

_Result = TypeVar("_Result")
_LARGEST_LOG = 650  # exp of more overflows, or nearly
_MOST_DERIVATIVES_NAMED = 20  # in the note on those that are uncertain


def efficiency(model: Observation, request: EfficiencyRequest, limits: Limits) -> AnyEfficiency:
    """Return the answer of /efficiency: ξ, the sensitive volume, and whatever else the request asks for.

    Args:
        model: The observing run, or sum of runs.
        request: One population or a list of them, with the options.
        limits: How much work and how many cells the request may ask for.
    """
    rows = request.rows
    cells_per_row = sum(grid.cells for grid in grids_of(request.bins))
    limits.check("cells", len(rows) * cells_per_row, "bins")

    costs = Counter[str]()
    for row in rows:
        costs.update(_costs_by_option(model, row.population, request))
    costliest_option = max(costs, key=lambda option: costs[option], default="n_samples")
    allowance = Allowance(limits)
    allowance.spend(costs.total(), costliest_option)

    def answer_row(row_number: int) -> EfficiencyAnswer:
        row = rows[row_number]
        return _Calculation(model, row.population, row.rate, request, allowance).answer()

    answers = for_each_row(request, answer_row)
    if not request.is_list:
        return answers[0]
    return EfficiencyAnswers(results=answers, model=ModelIdentity.in_this_release(model.identity))


def for_each_row(request: Any, answer: Callable[[int], _Result]) -> list[_Result]:
    """Answer each population of a request, in parallel. If the request has a list, an error names its row.

    Args:
        request: An `EfficiencyRequest` or a `DetectionsRequest`.
        answer: Gives the answer for the row with a given number, counted from 0.
    """

    def answer_or_name_the_row(row_number: int) -> _Result:
        try:
            return answer(row_number)
        except InvalidInputError as error:
            blamed_row = row_number if request.is_list else None
            raise error.from_faults(fault._replace(row=blamed_row) for fault in error.errors) from None

    return parallel_map(answer_or_name_the_row, range(request.row_count))


def mergers_at_rate(population: Distribution, rate: Rate) -> float:
    """Return a population's mergers per year of observing, out to its z_max.

    Args:
        population: The population.
        rate: Its merger rate at one redshift, and perhaps per solar mass at one primary mass.
    """
    # The redshift is tried alone first, so that the error can say which of the two the population lacks.
    rate_at_any_mass = rate.model_copy(update={"mass_1": None})
    for field, trial_rate in (("redshift", rate_at_any_mass), ("mass_1", rate)):
        log_mergers = float(log_mergers_per_unit(trial_rate, population))
        if log_mergers + math.log1p(rate.value) > _LARGEST_LOG:
            message = f"the population has no mergers at this {field}; give the rate where it has some"
            raise InvalidInputError(message, field=f"rate.{field}")
    return rate.value * math.exp(log_mergers)


def _costs_by_option(model: Observation, stated: StatedPopulation, request: EfficiencyRequest) -> dict[str, float]:
    """Return the evaluations that one population is expected to need, by the option that asks for them."""
    population = stated.build(np, cosmology_for(request.cosmology))
    costs = {"n_samples": cost_of_draws(model, population, request.samples)}
    if request.gradient:
        points = gradient_points(request.importance_samples)
        passes = 1 + len(parameters_of(stated, request.cosmology))  # one as it is, and one for each parameter
        costs["gradient"] = passes * cost_of_draws(model, population, points + GRID_COST)
    for option, bins in (("bins", request.bins), ("mass_1_bins", request.mass_1_grid)):
        costs[option] = sum(cells_cost(model, population, grid) for grid in grids_of(bins))
    return costs


class _MergersPerYear(NamedTuple):
    """A population's mergers per year of observing, detected or not."""

    per_unit_local_rate: float | None  # in Gpc³. None for a Density, or if the rate is zero at z = 0
    at_the_given_rate: float | None  # None if the request has no rate


def mergers_per_unit_local_rate(population: Distribution) -> float | None:
    """Return a `population`'s mergers per year at a rate of 1 Gpc⁻³ yr⁻¹ at z = 0, or None if it has no such rate."""
    log_mergers = population.log_mergers_per_unit_rate()
    has_a_local_rate = log_mergers is not None and log_mergers < _LARGEST_LOG
    return math.exp(log_mergers) if has_a_local_rate else None


class _Calculation:
    """The work for one population of a request. Its methods add to `_notes` as they find things to say."""

    def __init__(
        self,
        model: Observation,
        stated: StatedPopulation,
        rate: Rate | None,
        request: EfficiencyRequest,
        allowance: Allowance,
    ) -> None:
        self._model = model
        self._stated = stated
        self._request = request
        self._allowance = allowance
        self._notes: list[Note] = []
        self._cosmology = cosmology_for(request.cosmology)
        self._population = stated.build(np, self._cosmology)
        self._is_normalised = self._population.log_mergers_per_unit_rate() is not None  # a Density is not
        self._mergers = _MergersPerYear(
            per_unit_local_rate=mergers_per_unit_local_rate(self._population),
            at_the_given_rate=None if rate is None else mergers_at_rate(self._population, rate),
        )
        # Runs that see to very different distances cannot share draws, so each group of them has its own sampler.
        self._samplers = {runs: self._sampler_for(runs) for runs in model.alike_in_reach}
        self._is_adapted = any(sampler.maps for sampler in self._samplers.values())

    def answer(self) -> EfficiencyAnswer:
        """Return the whole answer for this population."""
        model = self._model
        request = self._request
        population = self._population

        shares = [share for share, _ in population.parts]
        parts = [self._estimate_part(share, part) for share, part in population.parts]
        whole = combine_parts(shares, parts)
        require_searched_in_each_run(model, whole.unsearched, whole.by_run.sum(axis=1), request.population_field)

        answer = EfficiencyAnswer(
            self._figures(model, whole.by_run, whole.draw_ratios, self._mergers),
            n_effective=whole.n_effective,
            n_samples=whole.count,
            z_max=population.z_max,
            out_of_domain_fraction=min(float(whole.mergers_outside), 1.0),
            out_of_domain_detected_fraction=min(whole.share_of_detections(whole.outside), 1.0),
        )
        self._add_cautions(answer, whole, parts)
        if model.is_sum:
            answer["by_run"] = self._by_run(whole)
        if population.is_mixture:
            answer["by_component"] = self._by_component(parts)
        if request.n_observed is not None:
            answer["rate_estimate"] = rate_estimate(request, answer.sensitive_vt, answer.model_error)
        if request.gradient:
            answer["gradient"], answer["gradient_error"] = self._gradient_and_error(whole.count)
        if request.mass_1_grid:
            answer["mass_1_shares"] = self._mass_shares(request.mass_1_grid, answer)
        if request.bins:
            answer["binned"] = self._binned(request.bins)
        answer["notes"] = distinct_notes([*model.notes, *population.notes(), *self._notes])
        answer["model"] = ModelIdentity.in_this_release(model.identity)
        return answer

    def _sampler_for(self, runs: Observation) -> Sampler:
        """Return a sampler of the request's method for these runs, adapted to the population if it needs that."""
        sampler = Sampler.for_model(runs, self._cosmology, self._request.method)
        return sampler.adapted_to(self._population, runs, self._request.seed)

    def _estimate_part(self, share: float, part: Distribution) -> Estimate:
        """Return the sums over all the runs for one part of the population, which has this share of the mergers."""
        groups = [
            estimate_with_enough_samples(runs, sampler, part, self._request, self._allowance)
            for runs, sampler in self._samplers.items()
        ]
        for group in groups:
            if share and part.end_is_assumed and group.model.has_forecast:
                share_beyond = group.share_of_detections(group.beyond)
                field = self._request.population_field
                require_an_end_that_does_not_matter(share_beyond, part.z_max, group.model.name, field)
        return combine_runs(self._model, groups)

    def _figures(self, model: Observation, by_run: Array, draw_ratios: list[Array], mergers: _MergersPerYear) -> Part:
        """Return ξ, its errors, the volume and the detections, from an `Estimate`'s rows for the runs of `model`."""
        by_scramble = model.mean_over_runs(by_run)
        xi = float(by_scramble.sum())
        if self._is_normalised:
            xi = min(xi, model.ceiling)  # sampling noise must not take it past the most that P can be

        def detections(mergers_per_year: float | None) -> float | None:
            return None if mergers_per_year is None else float(xi * model.observing_time_yr * mergers_per_year)

        contributions_by_run = model.time_shares * by_run.sum(axis=1)
        return Part(
            efficiency=xi,
            error=float(sampling_error(SCRAMBLES * by_scramble)),
            model_error=stated_error(ratios_of_total(draw_ratios, contributions_by_run), model),
            sensitive_vt=detections(mergers.per_unit_local_rate),
            expected_detections=detections(mergers.at_the_given_rate),
        )

    def _add_cautions(self, answer: EfficiencyAnswer, whole: Estimate, parts: list[Estimate]) -> None:
        """Add the notes on how far ξ and the volume can be trusted."""
        self._notes += cautions(
            outside=answer.out_of_domain_detected_fraction,
            unsupported=whole.share_of_detections(whole.unsupported),
            truncated=whole.share_of_detections(whole.beyond),
            n_effective=min(sums.n_effective for sums in (whole, *parts)),
        )
        if self._is_normalised and answer.sensitive_vt is None:
            message = "The rate is zero at z = 0, which sensitive_vt is relative to."
            self._notes.append(note("no_local_rate", message))
        if self._is_adapted and not self._request.n_samples and is_imprecise(whole):
            message = f"The error is above 0.2% with {whole.count:,} draws; narrow the bounds, or set n_samples."
            self._notes.append(note("sample_limit_reached", message))

    def _by_run(self, whole: Estimate) -> Answer:
        """Return each run's own figures, by its name."""
        figures = Answer()
        for run, by_scramble, draw_ratios in zip(self._model.runs, whole.by_run, whole.draw_ratios, strict=True):
            figures[run.name] = self._figures(run, by_scramble[None], [draw_ratios], self._mergers)
        return figures

    def _by_component(self, parts: list[Estimate]) -> list[Part]:
        """Return the figures of each part of a mixture as if it were alone, with its share of any detections."""
        all_mergers = self._mergers.at_the_given_rate
        figures = []
        for (share, component), sums in zip(self._population.parts, parts, strict=True):
            mergers = _MergersPerYear(
                per_unit_local_rate=mergers_per_unit_local_rate(component),
                at_the_given_rate=None if all_mergers is None else share * all_mergers,
            )
            figures.append(self._figures(self._model, sums.by_run, sums.draw_ratios, mergers))
        return figures

    def _gradient_and_error(self, samples_drawn: int) -> tuple[Any, Any]:
        """Return the derivatives of ξ and their errors, each laid out as the request's numbers are."""
        model = self._model
        request = self._request
        if self._is_adapted:
            sampler = self._samplers.get(model) or self._sampler_for(model)
            points = gradient_points(samples_drawn)
        else:
            sampler = Sampler.for_model(model, self._cosmology, "importance")
            points = gradient_points(request.importance_samples)
        gradient = Gradient(model, sampler, self._stated, request.cosmology, request.seed, points, self._allowance)
        derivatives = gradient.derivatives()
        if request.hyperparameters is not None:
            derivatives = as_flat_hyperparameters(derivatives)

        uncertain = [".".join(map(str, path)) for path, derivative in derivatives.items() if not derivative.is_certain]
        if uncertain:
            names = ", ".join(uncertain[:_MOST_DERIVATIVES_NAMED])
            message = f"These derivatives may be off by more than 2%: {names}. See gradient_error."
            self._notes.append(note("gradient_uncertain", message))

        values = {path: derivative.value for path, derivative in derivatives.items()}
        errors = {path: derivative.error for path, derivative in derivatives.items()}
        return _nested(values), _nested(errors)

    def _mass_shares(self, grid: Bins, answer: EfficiencyAnswer) -> MassShares:
        """Return each bin of primary mass's share of the mergers and of the detections."""
        cumulative_mergers = self._population.primary_cdf(grid.edges("mass_1_source"))
        mergers = np.maximum(np.diff(cumulative_mergers), 0)
        by_scramble = detections_by_primary_mass(
            self._model, self._population, grid, mergers > 0, self._request.seed, self._allowance
        )
        xi = answer.efficiency or 1
        detected = by_scramble.mean(axis=0) / xi
        detected_error = np.hypot(sampling_error(by_scramble), detected * answer.error) / xi
        return MassShares(
            population=mergers.tolist(), detected=detected.tolist(), detected_error=detected_error.tolist()
        )

    def _binned(self, bins: Bins | list[Bins]) -> Binned | list[Binned]:
        """Return the parts of the volume and of ξ that lie in each cell of one grid, or of each of a list of them."""
        mergers_per_year = self._mergers.per_unit_local_rate
        surveyed_vt = np.nan if mergers_per_year is None else mergers_per_year * self._model.observing_time_yr
        answers = []
        imprecise_cells = 0
        for grid in grids_of(bins):
            cells = detections_in_cells(self._model, self._population, grid, self._request.seed, self._allowance)
            figures = {
                "sensitive_vt": surveyed_vt * cells.efficiency,
                "error": surveyed_vt * cells.error,
                "model_error": cells.model_error,
                "efficiency": cells.efficiency,
                "efficiency_error": cells.error,
            }
            answers.append(binned_answer(grid, figures, cells.is_unsearched))
            imprecise_cells += int(cells.is_imprecise.sum())
        if imprecise_cells:
            message = f"{imprecise_cells} cells are known to worse than 1%; see their error."
            self._notes.append(note("rough_cells", message))
        return one_or_list_as_asked(bins, answers)


def _nested(values: dict[NumberPath, float]) -> Any:
    """Turn numbers that are keyed by their paths into nested answers, with lists where the paths have indices."""
    if () in values:  # the path ends here, at the number itself
        return values[()]
    branches: dict[str | int, dict[NumberPath, float]] = {}
    for path, value in values.items():
        branch = branches.setdefault(path[0], {})
        branch[path[1:]] = value
    nested: dict[Any, Any] = {key: _nested(branch) for key, branch in branches.items()}
    is_a_list = 0 in nested
    return list(nested.values()) if is_a_list else Answer(nested)
