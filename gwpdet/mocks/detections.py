"""Mock catalogues: independent draws from p(θ | Λ) P(det | θ) / ξ, by rejection from the importance sampler."""

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gwpdet.answers import Answer, distinct
from gwpdet.arrays import Array
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.table import Binaries
from gwpdet.catalogues.history import History
from gwpdet.catalogues.population import Catalogue
from gwpdet.catalogues.source_rows import source_rows
from gwpdet.catalogues.volumes import sensitive_vt, volumes_cost
from gwpdet.cosmology import cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.mocks.observing import MockOptions, check_observing, observations
from gwpdet.network.card import checksum
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import BLOCK, random_points
from gwpdet.populations.protocol import Distribution
from gwpdet.requests import CatalogueDetectionsOptions, CommonOptions, DetectionsRequest, EfficiencyRequest
from gwpdet.results import (
    AnyDetections,
    DetectionsAnswer,
    DetectionsAnswers,
    EfficiencyAnswers,
)
from gwpdet.schema import plain
from gwpdet.selection.costs import Limits, cost_of_draws
from gwpdet.selection.efficiency import efficiency, for_each_row, mergers_at_rate
from gwpdet.selection.sampling import Sampler

_HEADROOM = 1.2
_SMALLEST_BLOCK = 8192  # enough to find the bound
_UNDETECTABLE = 1e-15


def detections(model: Observation, request: DetectionsRequest, limits: Limits) -> AnyDetections:
    """The answer of /detections, for a `request` about the run or sum `model`, within `limits`."""
    rows = request.rows
    limits.check("detections", len(rows) * (request.n_detections or 0), "n_detections")
    check_observing(model, request, len(rows) * (request.n_detections or 0), limits)
    shared = {name: value for name, value in request if name not in ("n_detections", "seed")}
    summary = efficiency(model, EfficiencyRequest.model_construct(**shared), limits)
    summaries = summary.results if isinstance(summary, EfficiencyAnswers) else [summary]
    limits.check("detections", expected := sum(one.expected_detections or 0 for one in summaries), "rate")
    check_observing(model, request, expected, limits)
    sampler = Sampler.for_model(model, cosmology_for(request.cosmology), "importance", angles=True)

    def catalogue(row: int) -> DetectionsAnswer:
        population = rows[row][0].build(np, sampler.cosmology)
        stated = json.loads(json.dumps(plain(rows[row]), default=repr))  # a Density has no JSON
        rng = _generator(model, request, row, stated)
        own_limits = replace(limits, evaluations=limits.evaluations // len(rows))
        adapted = sampler.adapted_to(population, model, request.seed)
        return _mock(model, adapted, population, summaries[row], request, rng, own_limits)

    if not request.is_list:
        return catalogue(0)
    answers = for_each_row(request, catalogue)
    return DetectionsAnswers(results=answers, model=summary.model)


def catalogue_detections(
    model: Observation, columns: Columns, options: CatalogueDetectionsOptions, limits: Limits
) -> DetectionsAnswer:
    """The same for a table of simulated binaries."""
    limits.check("detections", options.n_detections or 0, "n_detections")
    check_observing(model, options, options.n_detections or 0, limits)
    totals = sensitive_vt(model, columns, options, limits)
    if not totals.total_error:
        raise InvalidInputError("no binary of this table merges where it could be detected", field="binaries")
    history = History(model, options, cosmology := cosmology_for(options.cosmology))
    table = source_rows(model, columns, options, history)
    checked, births, weights, _ = table
    if (negative := np.flatnonzero(checked.wanted & (weights < 0))).size:
        raise InvalidInputError("must be 0 or more, to draw detections", field="weight", row=int(negative[0]))
    rows = np.flatnonzero(checked.wanted & ~np.isnan(totals.sensitive_vt))
    own = checked.binaries[rows], births.of_rows(rows), weights[rows], totals.sensitive_vt[rows]
    cost_of_a_row = volumes_cost(model, table, options) / len(rows)
    population, expected = (
        Catalogue(model, cosmology, history, rows, *own, cost_of_a_row),
        totals.get("expected_detections"),
    )
    share = totals.total / model.observing_time_yr / (population.mergers_a_year or 1)
    if options.rate:
        expected = share * model.observing_time_yr * mergers_at_rate(population, options.rate)
    if options.n_detections is None:
        limits.check("detections", expected or 0, "rate" if options.rate else "mass_evolved")
        check_observing(model, options, expected or 0, limits)
    summary: dict[str, Any] = {"efficiency": min(share, model.ceiling), "model_error": totals.total_model_error}
    summary |= {"expected_detections": expected, "notes": totals.notes, "model": totals.model}
    rng = _generator(model, options, 0, f"{totals.total:.5g}")
    sampler = Sampler(cosmology, "importance", "full")
    answer = _mock(model, sampler, population, summary, options, rng, limits)
    if columns.groups:
        answer["group"] = [columns.groups.labels[place] for place in columns.groups.places[answer.row]]
    return answer


def _mock(
    model: Observation,
    sampler: Sampler,
    population: Distribution,
    summary: Mapping[str, Any],
    options: MockOptions,
    rng: np.random.Generator,
    limits: Limits,
) -> DetectionsAnswer:
    """With no `n_detections`, the count is Poisson about the summary's expected detections."""
    count = options.n_detections
    count = int(rng.poisson(summary["expected_detections"] or 0)) if count is None else count
    if count and summary["efficiency"] <= _UNDETECTABLE * (population.log_mergers_per_unit_rate() is not None):
        raise InvalidInputError("nothing in this population can be detected", field="population")
    columns = _draw(model, sampler, population, count, rng, limits)
    run_numbers = columns.pop("run")
    runs = np.array([run.name for run in model.runs], dtype=object)[run_numbers]
    labels = {name: columns.pop(name).tolist() for name in ("component", "row") if name in columns}
    observed: dict[str, Any] = {}
    notes = summary["notes"]
    if options.is_observed:
        true = Binaries.from_source_frame(np, sampler.cosmology, **columns)
        observed, said = observations(model, true, run_numbers, options, rng)
        notes = distinct([*notes, *said])
    return DetectionsAnswer(
        binaries=Answer(columns),
        **observed,
        **({"run": runs.tolist()} if model.is_sum else {}),
        **labels,
        n_detections=count,
        **{name: summary[name] for name in ("efficiency", "model_error", "expected_detections")},
        notes=notes,
        model=summary["model"],
    )


def _generator(model: Observation, request: CommonOptions, row: int, stated: Any) -> np.random.Generator:
    """Seeded by what is asked too, so that a loop over populations gets independent catalogues."""
    asked = checksum([stated, model.identity, repr(request.cosmology)])
    return np.random.default_rng([request.seed, row, int(asked, 16)])


def _draw(
    model: Observation,
    sampler: Sampler,
    population: Distribution,
    count: int,
    rng: np.random.Generator,
    limits: Limits,
) -> dict[str, Array]:
    """The columns, and each detection's place among the runs, and its labels."""
    parts: list[dict[str, Array]] = []
    bound, kept, spent = 0.0, 0, 0
    each = max(min(BLOCK, 16 * count), _SMALLEST_BLOCK) // len(population.parts) + 1
    round_cost = cost_of_draws(model, population, each)
    if isinstance(population, Catalogue):
        round_cost += population.cost_of_rows(each)
    while not parts or kept < count:
        binaries, weight = sampler.draw(population, u := random_points(rng, each))
        up_to_run = weight * np.cumsum(
            np.array(model.time_shares)[:, None] * model.by_run("full", binaries)[:, 0], axis=0
        )
        score = up_to_run[-1]
        spent += len(score)
        if score.max() > bound:
            # Thinning what was kept under the old bound makes it a fair sample under the new one.
            survival, bound = bound / (_HEADROOM * score.max()), _HEADROOM * score.max()
            parts = [_rows(part, rng.random(len(part["run"])) < survival) for part in parts]
            kept = sum(len(part["run"]) for part in parts)
            needed = spent + (count - kept) * bound / score.mean()
            limits.check("evaluations", round_cost * needed / len(score), "n_detections")
        level = rng.random(len(score)) * bound
        labels = {"run": (level >= up_to_run).sum(axis=0)} | population.labels(u)
        # Shuffled, or the last block would favour a mixture's first parts.
        parts.append(_rows(binaries.source_frame_columns() | labels, rng.permutation(np.flatnonzero(level < score))))
        kept += len(parts[-1]["run"])
    return {name: np.concatenate([part[name] for part in parts])[:count] for name in parts[0]}


def _rows(columns: dict[str, Array], chosen: Array) -> dict[str, Array]:
    return {name: column[chosen] for name, column in columns.items()}
