"""Weighted draws that stand in for found injections: ξ(Λ) = Σ f(θ | Λ) / prior / total_generated.

They may come from several populations p_k, which are combined by multiple importance sampling. Population k gives a
share α_k of the draws, each with a weight w from its own sampler. The detections of all of them together have the
density P × mix, where mix = Σ_k α_k p_k / ξ_k. So

    prior = mix × ξ_k / (w P)

The sum is unbiased for any positive numbers ξ_k, and imprecise ones from other points serve.
"""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from gwpdet.answers import Answer, Note, distinct, note
from gwpdet.arrays import LOG_ZERO, Array
from gwpdet.binaries.table import SPINS, TILTS, Binaries
from gwpdet.cosmology import cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.injections.coverage import probe_count, uncovered_probes
from gwpdet.injections.parents import Parent, choose_parents
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import SCRAMBLES, Points, sobol_blocks
from gwpdet.populations.protocol import VARIABLES
from gwpdet.populations.variables import log_to_standard, values_of
from gwpdet.requests import InjectionsRequest
from gwpdet.results import InjectionsAnswer, ModelIdentity
from gwpdet.schema import as_given
from gwpdet.selection.cautions import cautions
from gwpdet.selection.costs import GRID_COST, Limits, cost_of_draws, extra_cost_of_draws
from gwpdet.selection.estimate import Estimate, estimate
from gwpdet.selection.model_error import of_total, stated_error
from gwpdet.selection.sampling import Sampler
from gwpdet.selection.template_bank import require_searched_in_each_run
from gwpdet.threads import parallel_map

_PILOT = 2**12
_SPIN_EXTREMES = [(name, end) for name in SPINS for end in ((-0.99, 0.99) if name in TILTS else (0.01, 0.99))]


@dataclass(frozen=True)
class _Source:
    parent: Parent
    sampler: Sampler
    pilot: Estimate


def injections(model: Observation, request: InjectionsRequest, limits: Limits) -> InjectionsAnswer:
    """The answer of /injections, for a `request` about the run or sum `model`, within `limits`."""
    count, cosmology = request.samples, cosmology_for(request.cosmology)
    limits.check("detections", count, "n_samples")
    parents = choose_parents(model, request, cosmology)
    limits.check("evaluations", _cost(model, parents, count), "n_samples")
    sampler = Sampler.for_model(model, cosmology, request.method, angles=request.angles)
    sources = parallel_map(lambda parent: _source(model, sampler, parent, request.seed), parents)

    own = [source for source in sources if not source.parent.is_added] or sources
    stated = {tuple(source.parent.population.stated_variables) for source in own}
    variables = list(stated.pop() if len(stated) == 1 else VARIABLES)
    fixed = [name for name in SPINS if name not in parents[0].population.variables]
    columns = _draw(model, sources, request, variables, fixed)
    if not len(columns["prior"]):
        raise InvalidInputError("nothing in this population can be detected", field="population")
    labels = {name: columns.pop(name) for name in ("prior", "scramble", "is_broad")}
    ranges = Answer({name: [float(column.min()), float(column.max())] for name, column in columns.items()})
    notes = [*model.notes, *_notes(own, fixed, ranges, labels["is_broad"].any())]
    return InjectionsAnswer(
        binaries=Answer(columns),
        variables=variables,
        fixed=fixed,
        **labels,
        uncovered=uncovered_probes(
            model, Sampler.for_model(model, cosmology, "importance"), parents, count, partial(_log_mix, sources)
        ),
        runs=[run.name for run in model.runs],
        has_forecast=model.has_forecast,
        total_generated=count,
        analysis_time=model.observing_time_yr,
        covers_all_spins=not fixed and bool(labels["is_broad"].any() or _cover_all_spins(sources, columns)),
        ranges=ranges,
        threshold=_threshold(model),
        cosmology=as_given(request.cosmology),
        seed=request.seed,
        model_error=_model_error(model, own),
        notes=distinct(notes),
        model=ModelIdentity.in_this_release(model.identity),
    )


def _cost(model: Observation, parents: list[Parent], count: int) -> float:
    """Return the evaluations for `count` draws. Each parent has a trial run, and a density at every draw."""
    evaluations: float = (count + probe_count(count)) * len(model.runs)
    for parent in parents:
        evaluations += cost_of_draws(model, parent.population, _PILOT)
        evaluations += count + GRID_COST + extra_cost_of_draws(parent.population, count)
    return evaluations


def _source(model: Observation, sampler: Sampler, parent: Parent, seed: int) -> _Source:
    sampler = sampler.adapted_to(parent.population, model, seed)
    pilot = estimate(model, sampler, parent.population, seed + 1, _PILOT * (8 if sampler.maps else 1))
    if not pilot.total > 0:
        raise InvalidInputError("nothing in this population can be detected", field="population")
    if not parent.is_broad:
        require_searched_in_each_run(model, pilot.unsearched, pilot.by_run.sum(axis=1), "population")
    return _Source(parent, sampler, pilot)


def _log_mix(sources: list[_Source], binaries: Binaries) -> Array:
    def term(source: _Source) -> Array:
        return source.parent.population.log_density(binaries) + np.log(source.parent.share / source.pilot.total)

    return reduce(np.logaddexp, map(term, sources))


def _draw(
    model: Observation, sources: list[_Source], request: InjectionsRequest, variables: list[str], fixed: list[str]
) -> dict[str, Array]:
    """Each parent takes its own stretch of every scramble, so that every scramble is a whole estimate."""
    each = request.samples // SCRAMBLES
    ends = np.rint(each * np.cumsum([source.parent.share for source in sources]))

    def block(job: tuple[int, Points, Array]) -> dict[str, Array]:
        first, u, scramble = job
        owner = np.searchsorted(ends, (first + np.arange(len(scramble))) % each, side="right")
        present = [(sources[place], owner == place) for place in np.unique(owner)]
        drawn = [s.sampler.draw(s.parent.population, {name: x[rows] for name, x in u.items()}) for s, rows in present]
        in_order = np.argsort(np.argsort(owner, kind="stable"))
        joined = {name: np.concatenate([vars(own)[name] for own, _ in drawn]) for name in drawn[0][0].columns()}
        binaries = Binaries(**joined)[in_order]
        weight = np.concatenate([own / s.pilot.total for (_, own), (s, _) in zip(drawn, present, strict=True)])[
            in_order
        ]
        detected, log_mix = weight * model.run(sources[0].sampler.graph, binaries), _log_mix(sources, binaries)
        log_prior = log_mix - np.log(detected + 1e-300) - (0 if fixed else log_to_standard(variables, binaries))
        columns = binaries.source_frame_columns() | values_of(("mass_ratio", *variables), binaries)
        columns["luminosity_distance_mpc"] = 1000 * binaries.luminosity_distance_gpc
        columns |= {"prior": np.exp(np.minimum(log_prior, 700)), "scramble": scramble.astype(np.int8)}
        columns["is_broad"] = np.array([source.parent.is_broad for source in sources])[owner]
        kept = (detected > 0) & (log_mix > LOG_ZERO / 2) & (np.abs(log_prior) < 700)
        return {name: column[kept] for name, column in columns.items()}

    jobs, first = [], 0
    for u, scramble in sobol_blocks(request.seed, request.samples):
        jobs.append((first, u, scramble))
        first += len(scramble)
    blocks = parallel_map(block, jobs)
    jobs.clear()
    return {name: np.concatenate([own.pop(name) for own in blocks]) for name in list(blocks[0])}


def _cover_all_spins(sources: list[_Source], columns: dict[str, Array]) -> bool:
    """Whether, at nearly all their masses, the parents keep a thousandth of their density at each extreme of spin."""
    step, names = len(columns["redshift"]) // 512 + 1, ("mass_1_source", "mass_2_source", "redshift", *SPINS)
    cosmology = sources[0].parent.population.cosmology
    some = Binaries.from_source_frame(np, cosmology, **{name: columns[name][::step] for name in names})
    least = _log_mix(sources, some) + np.log(1e-3)
    moved = (some.replace(**{name: np.full(len(some), end)}) for name, end in _SPIN_EXTREMES)
    return all(np.mean(_log_mix(sources, binaries) > least) > 0.99 for binaries in moved)


def _notes(own: list[_Source], fixed: list[str], ranges: dict[str, Any], has_broad_draws: bool) -> list[Note]:
    def detected_share(name: str) -> float:
        return float(np.mean([getattr(source.pilot, name) / source.pilot.total for source in own]))

    notes = [one for source in own for one in source.parent.population.notes()]
    notes += cautions(
        outside=detected_share("outside"),
        unsupported=detected_share("unsupported"),
        truncated=0 if has_broad_draws else detected_share("beyond"),
    )
    if fixed:
        message = f"{', '.join(fixed)} are not drawn, so the draws cannot be reweighted to any model of those."
        notes.append(note("variables_fixed", f"{message} To cover them, give the population uniform spins."))
    if not has_broad_draws:
        lightest, heaviest, farthest = ranges["mass_2_source"][0], ranges["mass_1_source"][1], ranges["redshift"][1]
        message = (
            f"With no broad share, the draws cover only masses of {lightest:.3g} to {heaviest:.3g} solar, and "
            f"redshifts to {farthest:.3g}. Another code would not notice a population that reaches outside it."
        )
        notes.append(note("limited_coverage", message))
    return notes


def _model_error(model: Observation, own: list[_Source]) -> float | None:
    """The mean over the populations that were asked for."""
    pilots = [source.pilot for source in own]
    ratios = [of_total(one.draw_ratios, model.time_shares * one.by_run.sum(axis=1)) for one in pilots]
    return stated_error(of_total(ratios, [1.0] * len(ratios)), model)


def _threshold(model: Observation) -> str:
    moved = [f"{name} = {value:g}" for name, value in model.identity.items() if name.endswith("_threshold")]
    threshold = f"{model.card.threshold}; moved to {' and '.join(moved)}" if moved else model.card.threshold
    return f"{threshold}; and an SNR above {model.identity.min_snr:g}" if "min_snr" in model.identity else threshold
