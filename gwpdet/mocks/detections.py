"""Mock catalogues: independent draws from p(θ | Λ) P(det | θ) / ξ, by rejection from the importance sampler."""

import json
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gwpdet.answers import Answer, Note, distinct_notes
from gwpdet.arrays import Array
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.table import Binaries
from gwpdet.catalogues import merger_list
from gwpdet.catalogues.history import History
from gwpdet.catalogues.population import Catalogue
from gwpdet.catalogues.source_rows import source_rows
from gwpdet.catalogues.table_population import require_no_negative_weights
from gwpdet.catalogues.volumes import sensitive_vt, volumes_cost
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.mocks.listed_mergers import ListedMergers
from gwpdet.mocks.observing import MockOptions, check_observing, observe
from gwpdet.network.card import checksum
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import POINTS_PER_BLOCK, random_points
from gwpdet.populations.protocol import Distribution
from gwpdet.requests import CatalogueDetectionsOptions, DetectionsRequest, EfficiencyRequest
from gwpdet.results import (
    AnyDetections,
    DetectionsAnswer,
    DetectionsAnswers,
    EfficiencyAnswer,
    EfficiencyAnswers,
    ModelIdentity,
)
from gwpdet.schema import as_json_types
from gwpdet.selection.costs import Limits, cost_of_draws
from gwpdet.selection.efficiency import efficiency, for_each_row, mergers_at_rate
from gwpdet.selection.sampling import Sampler

_HEADROOM = 1.2  # the bound for rejection is this factor above the largest score, so that it seldom has to be raised
_CANDIDATES_PER_DETECTION = 16  # in one round
_FEWEST_CANDIDATES = 8192  # in one round, which is enough to find the bound
_UNDETECTABLE_EFFICIENCY = 1e-15  # this is the network's floor

_DrawnColumns = dict[str, Array]


class _Selection(NamedTuple):
    """What is known of a whole population before any detection is drawn. A mock's answer repeats it."""

    efficiency: float
    model_error: float | None
    expected_detections: float | None
    notes: list[Note]
    model: ModelIdentity


def detections(model: Observation, request: DetectionsRequest, limits: Limits) -> AnyDetections:
    """Return the answer of /detections for a population: one mock catalogue, or one for each of a list.

    Args:
        model: The run or sum of runs that detects the binaries.
        request: The populations, and how many detections to draw.
        limits: How much work one call may ask for.
    """
    populations_and_rates = request.rows
    catalogue_count = len(populations_and_rates)
    _check_count(model, request, catalogue_count * (request.n_detections or 0), "n_detections", limits)
    efficiencies = _efficiencies(model, request, limits)
    expected_count = sum(answer.expected_detections or 0 for answer in efficiencies)
    _check_count(model, request, expected_count, "rate", limits)

    sampler = Sampler.for_model(model, cosmology_for(request.cosmology), "importance", angles=True)

    def mock_catalogue(row: int) -> DetectionsAnswer:
        stated_population, _ = populations_and_rates[row]
        population = stated_population.build(np, sampler.cosmology)
        # A Density has no JSON, so its repr stands in for it.
        description = json.loads(json.dumps(as_json_types(populations_and_rates[row]), default=repr))
        rng = _seeded_generator(model, request, row, description)
        adapted_sampler = sampler.adapted_to(population, model, request.seed)
        selection = _Selection(*(efficiencies[row][name] for name in _Selection._fields))
        share_of_limits = replace(limits, evaluations=limits.evaluations // catalogue_count)
        return _mock_catalogue(model, adapted_sampler, population, selection, request, rng, share_of_limits)

    if not request.is_list:
        return mock_catalogue(0)
    catalogues = for_each_row(request, mock_catalogue)
    return DetectionsAnswers(results=catalogues, model=ModelIdentity.in_this_release(model.identity))


def _efficiencies(model: Observation, request: DetectionsRequest, limits: Limits) -> list[EfficiencyAnswer]:
    """Return the answer of /efficiency for each of the request's populations."""
    # The seed is left out, so that ξ is the same whichever catalogue is drawn.
    shared_fields = {name: value for name, value in request if name not in ("n_detections", "seed")}
    answer = efficiency(model, EfficiencyRequest.model_construct(**shared_fields), limits)
    return answer.results if isinstance(answer, EfficiencyAnswers) else [answer]


def catalogue_detections(
    model: Observation, columns: Columns, options: CatalogueDetectionsOptions, limits: Limits
) -> DetectionsAnswer:
    """Return the answer of /detections for a table of simulated binaries.

    Args:
        model: The run or sum of runs that detects the binaries.
        columns: The user's table.
        options: The table's history, and how many detections to draw.
        limits: How much work one call may ask for.
    """
    _check_count(model, options, options.n_detections or 0, "n_detections", limits)
    if not options.has_history:
        columns.require_no_unread_distance()
    if columns.distance_names() and not options.has_history:
        answer = _detections_of_a_list(model, columns, options, limits)
    else:
        answer = _detections_in_a_volume(model, columns, options, limits)
    if columns.groups:
        group_numbers = columns.groups.places[answer.row]
        answer["group"] = [columns.groups.labels[number] for number in group_numbers]
    return answer


def _detections_of_a_list(
    model: Observation, columns: Columns, options: CatalogueDetectionsOptions, limits: Limits
) -> DetectionsAnswer:
    """Return mock detections of a list of mergers, each of which keeps its row's redshift."""
    if options.rate:
        message = (
            "a table with its own redshifts is a list of mergers, which has its own rate. Leave rate out; or, to "
            "spread its rows over the volume, leave the redshifts out or give evolution"
        )
        raise InvalidInputError(message, field="rate")
    list_options = options.for_a_list()
    totals = merger_list.evaluate(model, columns, list_options, limits)
    mergers = ListedMergers.of_table(model, columns, list_options, totals.pdet)
    selection = _Selection(
        efficiency=min(totals.expected_detections / (mergers.count or 1), model.ceiling),
        model_error=totals.total_model_error,
        expected_detections=totals.expected_detections,
        notes=totals.notes,
        model=totals.model,
    )
    rng = _seeded_generator(model, options, 0, f"{totals.expected_detections:.5g}")

    if options.n_detections is None:
        _check_count(model, options, totals.expected_detections, "binaries", limits)
        detected = mergers.detect_each(model, rng, limits)
        return _mock_answer(model, mergers.cosmology, detected, selection, options, rng)
    if selection.efficiency <= _UNDETECTABLE_EFFICIENCY:
        raise InvalidInputError("no binary of this table merges where it could be detected", field="binaries")
    sampler = Sampler(mergers.cosmology, "importance", "full")
    return _mock_catalogue(model, sampler, mergers, selection, options, rng, limits)


def _detections_in_a_volume(
    model: Observation, columns: Columns, options: CatalogueDetectionsOptions, limits: Limits
) -> DetectionsAnswer:
    """Return mock detections of a simulation's binaries, which may each merge at any redshift."""
    if options.duration_yr is not None:
        raise InvalidInputError(merger_list.ONLY_FOR_A_LIST, field="duration_yr")
    if options.n_detections is None and options.mass_evolved is None and options.rate is None:
        raise InvalidInputError("give n_detections or mass_evolved, or else rate")
    totals = sensitive_vt(model, columns, options, limits)
    if not totals.total_error:
        raise InvalidInputError("no binary of this table merges where it could be detected", field="binaries")
    population = _table_as_population(model, columns, options, totals.sensitive_vt)

    detected_share = totals.total / model.observing_time_yr / (population.merger_volume or 1)
    expected_count = totals.get("expected_detections")  # it is there with mass_evolved
    if options.rate:
        expected_count = detected_share * model.observing_time_yr * mergers_at_rate(population, options.rate)
    if options.n_detections is None:
        _check_count(model, options, expected_count or 0, "rate" if options.rate else "mass_evolved", limits)
    selection = _Selection(
        efficiency=min(detected_share, model.ceiling),
        model_error=totals.total_model_error,
        expected_detections=expected_count,
        notes=totals.notes,
        model=totals.model,
    )

    # The total stands for the table in the seed. It is rounded, so that rounding errors do not change the catalogue.
    rng = _seeded_generator(model, options, 0, f"{totals.total:.5g}")
    sampler = Sampler(population.cosmology, "importance", "full")
    return _mock_catalogue(model, sampler, population, selection, options, rng, limits)


def _table_as_population(
    model: Observation, columns: Columns, options: CatalogueDetectionsOptions, vt: Array
) -> Catalogue:
    """Return the population of the table's rows that count and have a VT."""
    cosmology = cosmology_for(options.cosmology)
    history = History(model, options, cosmology)
    table = source_rows(model, columns, options, history)
    require_no_negative_weights(table.weights, table.checked.wanted)
    rows = np.flatnonzero(table.checked.wanted & ~np.isnan(vt))
    return Catalogue(
        model=model,
        cosmology=cosmology,
        history=history,
        row_numbers=rows,
        binaries=table.checked.binaries[rows],
        births=table.births.of_rows(rows),
        weights=table.weights[rows],
        sensitive_vt=vt[rows],
        evaluations_per_row=volumes_cost(model, table, options) / len(rows),
    )


def _check_count(model: Observation, options: MockOptions, count: float, field: str, limits: Limits) -> None:
    """Refuse more detections than the limits allow to be drawn and observed. `field` is the option that asks."""
    limits.check("detections", count, field)
    check_observing(model, options, count, limits)


def _seeded_generator(model: Observation, options: MockOptions, row: int, description: Any) -> np.random.Generator:
    """Return a generator that the request seeds too, so that a loop over populations gets independent catalogues."""
    request_checksum = checksum([description, model.identity, repr(options.cosmology)])
    return np.random.default_rng([options.seed, row, int(request_checksum, 16)])


def _mock_catalogue(
    model: Observation,
    sampler: Sampler,
    population: Distribution,
    selection: _Selection,
    options: MockOptions,
    rng: np.random.Generator,
    limits: Limits,
) -> DetectionsAnswer:
    """Return one mock catalogue. With no `n_detections`, its count is Poisson about the expected detections."""
    count = options.n_detections
    if count is None:
        count = int(rng.poisson(selection.expected_detections or 0))
    if count:
        _require_detectable(population, selection.efficiency, options)

    columns = _draw_detections(model, sampler, population, count, rng, limits)
    return _mock_answer(model, sampler.cosmology, columns, selection, options, rng)


def _mock_answer(
    model: Observation,
    cosmology: Cosmology,
    columns: _DrawnColumns,
    selection: _Selection,
    options: MockOptions,
    rng: np.random.Generator,
) -> DetectionsAnswer:
    """Return the answer for some detections that have been drawn, with any noisy measurements of them."""
    run_numbers = columns.pop("run")
    labels: dict[str, list[int]] = {
        name: columns.pop(name).tolist() for name in ("component", "row") if name in columns
    }
    answer = DetectionsAnswer(binaries=Answer(columns))
    notes = selection.notes
    if options.is_observed:
        true_binaries = Binaries.from_source_frame(np, cosmology, **columns)
        observed_fields, observing_notes = observe(model, true_binaries, run_numbers, options, rng)
        answer.update(observed_fields)
        notes = distinct_notes([*notes, *observing_notes])
    if model.is_sum:
        run_names = np.array([run.name for run in model.runs], dtype=object)
        answer["run"] = run_names[run_numbers].tolist()
    answer.update(
        labels,
        n_detections=len(run_numbers),
        efficiency=selection.efficiency,
        model_error=selection.model_error,
        expected_detections=selection.expected_detections,
        notes=notes,
        model=selection.model,
    )
    return answer


def _require_detectable(population: Distribution, xi: float, options: MockOptions) -> None:
    """Refuse a population whose efficiency ξ is nothing, or only the network's floor."""
    # A density that is not normalised has an efficiency of any scale, so only zero shows that nothing is seen.
    is_normalised = population.log_mergers_per_unit_rate() is not None
    least_efficiency = _UNDETECTABLE_EFFICIENCY if is_normalised else 0
    if xi <= least_efficiency:
        field = options.population_field if isinstance(options, DetectionsRequest) else "binaries"
        raise InvalidInputError("nothing in this population can be detected", field=field)


def _draw_detections(
    model: Observation,
    sampler: Sampler,
    population: Distribution,
    count: int,
    rng: np.random.Generator,
    limits: Limits,
) -> _DrawnColumns:
    """Return `count` detections: their source-frame columns, the number of each one's `run`, and any labels.

    Candidates are drawn in rounds. Each has a score, which is its importance weight times P, and is kept with the
    probability score / bound. The bound is raised whenever a score exceeds it.
    """
    candidates_per_round = max(min(POINTS_PER_BLOCK, _CANDIDATES_PER_DETECTION * count), _FEWEST_CANDIDATES)
    points_per_round = candidates_per_round // len(population.parts) + 1  # each point draws once from every part
    cost_of_round = cost_of_draws(model, population, points_per_round)
    if isinstance(population, Catalogue):
        cost_of_round += population.cost_of_rows(points_per_round)
    time_shares = np.array(model.time_shares)[:, None]

    kept_by_round: list[_DrawnColumns] = []
    kept_count = 0
    candidate_count = 0
    bound = 0.0
    # Even a catalogue of no detections takes one round, which gives it the names of its columns.
    while not kept_by_round or kept_count < count:
        u = random_points(rng, points_per_round)
        candidates, weights = sampler.draw(population, u)
        probability_by_run = model.by_run("full", candidates)[:, 0]
        scores_up_to_run = weights * np.cumsum(time_shares * probability_by_run, axis=0)
        scores = scores_up_to_run[-1]
        candidate_count += len(scores)

        if scores.max() > bound:
            # Thinning what was kept under the old bound makes it a fair sample under the new one.
            new_bound = _HEADROOM * scores.max()
            kept_by_round = [_thin(kept, bound / new_bound, rng) for kept in kept_by_round]
            kept_count = sum(len(kept["run"]) for kept in kept_by_round)
            bound = new_bound
            candidates_needed = candidate_count + (count - kept_count) * bound / scores.mean()
            limits.check("evaluations", cost_of_round * candidates_needed / len(scores), "n_detections")

        # One random level decides both whether a candidate is detected, and in which run.
        levels = rng.random(len(scores)) * bound
        columns = candidates.source_frame_columns() | {"run": (levels >= scores_up_to_run).sum(axis=0)}
        columns |= population.labels(u)
        # They are shuffled, or cutting the last round short would favour a mixture's first parts.
        detected = rng.permutation(np.flatnonzero(levels < scores))
        kept_by_round.append(_take_rows(columns, detected))
        kept_count += len(detected)

    return {name: np.concatenate([kept[name] for kept in kept_by_round])[:count] for name in kept_by_round[0]}


def _thin(columns: _DrawnColumns, survival: float, rng: np.random.Generator) -> _DrawnColumns:
    """Keep each row with the probability `survival`."""
    return _take_rows(columns, rng.random(len(columns["run"])) < survival)


def _take_rows(columns: _DrawnColumns, rows: Array) -> _DrawnColumns:
    """Return the same rows of every column."""
    return {name: column[rows] for name, column in columns.items()}
