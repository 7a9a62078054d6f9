"""Weighted draws that stand in for found injections: ξ(Λ) = Σ f(θ | Λ) / prior / total_generated.

They may come from several populations p_k, which are combined by multiple importance sampling. Population k gives a
share α_k of the draws, each with a weight w from its own sampler. The detections of all of them together have the
density P × mix, where mix = Σ_k α_k p_k / ξ_k. So

    prior = mix × ξ_k / (w P)

The sum is unbiased for any positive numbers ξ_k, and imprecise ones from other points serve.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from gwpdet.answers import Answer, Note, distinct_notes, note
from gwpdet.arrays import LOG_ZERO, Array
from gwpdet.binaries.table import SPINS, TILTS, Binaries
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.injections.coverage import probe_count, uncovered_probes
from gwpdet.injections.parents import Parent, choose_parents
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import SCRAMBLES, Points, sobol_blocks
from gwpdet.populations.protocol import STANDARD_VARIABLES
from gwpdet.populations.variables import log_to_standard, values_of
from gwpdet.requests import InjectionsRequest
from gwpdet.results import InjectionsAnswer, ModelIdentity
from gwpdet.schema import as_user_gave
from gwpdet.selection.cautions import cautions
from gwpdet.selection.costs import GRID_COST, Limits, cost_of_draws, extra_cost_of_draws
from gwpdet.selection.estimate import Estimate, estimate
from gwpdet.selection.model_error import ratios_of_total, stated_error
from gwpdet.selection.sampling import Sampler
from gwpdet.selection.template_bank import require_searched_in_each_run
from gwpdet.threads import parallel_map

_PILOT_DRAWS = 2**12  # for each parent's own ξ_k
_ADAPTED_PILOT_DRAWS = 2**15  # for a Density, whose weights are less even
_LARGEST_LOG_PRIOR = 700  # a prior whose logarithm is farther from zero is at the edge of what a float holds
_NOTHING_DETECTED = "nothing in this population can be detected"

# The draws cover all spins if, for this share of about this many of them, moving any one spin variable to either of
# its extremes leaves at least this share of the density.
_LEAST_COVERED_SHARE = 0.99
_SPIN_TRIAL_DRAWS = 512
_LEAST_DENSITY_LEFT = 1e-3
_EXTREME_MAGNITUDES = (0.01, 0.99)
_EXTREME_COSINES = (-0.99, 0.99)


@dataclass(frozen=True)
class _Source:
    """A parent that is ready to be drawn from."""

    parent: Parent
    sampler: Sampler  # adapted to the parent, if it needs that
    pilot: Estimate  # a rough ξ_k, from other points than the draws'


class _Block(NamedTuple):
    """The points that one thread turns into injections."""

    first_row: int  # the number of points in the blocks before it
    points: Points
    scramble: Array  # the number of each point's scramble


def injections(model: Observation, request: InjectionsRequest, limits: Limits) -> InjectionsAnswer:
    """Return the answer of /injections.

    Args:
        model: The run or sum of runs that detects the binaries.
        request: The populations to draw from, and the options.
        limits: The most work that may be done. A request for more is refused before anything is drawn.
    """
    count = request.samples
    cosmology = cosmology_for(request.cosmology)
    limits.check("detections", count, "n_samples")
    parents = choose_parents(model, request, cosmology)
    limits.check("evaluations", _cost(model, parents, count), "n_samples")

    sampler = Sampler.for_model(model, cosmology, request.method, angles=request.angles)
    sources = parallel_map(lambda parent: _prepare_source(model, sampler, parent, request), parents)
    # The prior's variables, the notes and the model's error are those of the populations that were asked for. With a
    # broad share of 1 there are none, and the added one stands in.
    requested = [source for source in sources if not source.parent.is_added] or sources
    variables = _prior_variables(requested)
    fixed = [name for name in SPINS if name not in parents[0].population.variables]

    columns = _draw(model, sources, request, variables, fixed)
    prior = columns.pop("prior")
    scramble = columns.pop("scramble")
    is_broad = columns.pop("is_broad")
    if len(prior) == 0:
        raise InvalidInputError(_NOTHING_DETECTED, field=request.population_field)

    has_broad_draws = bool(is_broad.any())
    covers_all_spins = not fixed and (has_broad_draws or _cover_all_spins(sources, cosmology, columns))
    ranges = Answer({name: [float(column.min()), float(column.max())] for name, column in columns.items()})
    notes = [*model.notes, *_notes(requested, fixed, ranges, has_broad_draws)]
    return InjectionsAnswer(
        binaries=Answer(columns),
        variables=variables,
        fixed=fixed,
        prior=prior,
        scramble=scramble,
        is_broad=is_broad,
        uncovered=uncovered_probes(model, cosmology, parents, count, partial(_log_mix, sources)),
        runs=[run.name for run in model.runs],
        has_forecast=model.has_forecast,
        total_generated=count,
        analysis_time=model.observing_time_yr,
        covers_all_spins=covers_all_spins,
        ranges=ranges,
        threshold=_threshold_in_words(model),
        cosmology=as_user_gave(request.cosmology),
        seed=request.seed,
        model_error=_model_error(model, requested),
        notes=distinct_notes(notes),
        model=ModelIdentity.in_this_release(model.identity),
    )


def _cost(model: Observation, parents: list[Parent], count: int) -> float:
    """Return the work for `count` draws, in evaluations of the network."""
    evaluations: float = (count + probe_count(count)) * len(model.runs)
    for parent in parents:
        pilot_cost = cost_of_draws(model, parent.population, _PILOT_DRAWS)
        # Each parent's density is needed at every draw, whichever parent gave that.
        density_cost = count + GRID_COST + extra_cost_of_draws(parent.population, count)
        evaluations += pilot_cost + density_cost
    return evaluations


def _prepare_source(model: Observation, sampler: Sampler, parent: Parent, request: InjectionsRequest) -> _Source:
    """Adapt a sampler to a parent and estimate its ξ, or raise an error if the searches could not detect it."""
    sampler = sampler.adapted_to(parent.population, model, request.seed)
    pilot_draws = _ADAPTED_PILOT_DRAWS if sampler.maps else _PILOT_DRAWS
    pilot = estimate(model, sampler, parent.population, request.seed + 1, pilot_draws)
    if not pilot.total > 0:
        raise InvalidInputError(_NOTHING_DETECTED, field=request.population_field)
    if not parent.is_broad:
        require_searched_in_each_run(model, pilot.unsearched, pilot.by_run.sum(axis=1), request.population_field)
    return _Source(parent, sampler, pilot)


def _prior_variables(requested: list[_Source]) -> list[str]:
    """Return the variables that the populations are all written in, or the standard ones if they differ."""
    first, *others = (source.parent.population.stated_variables for source in requested)
    if all(variables == first for variables in others):
        return first
    return list(STANDARD_VARIABLES)


def _log_mix(sources: list[_Source], binaries: Binaries) -> Array:
    """Return ln Σ_k α_k p_k / ξ_k at some binaries, in the standard variables."""
    # This is a generator, so that only one parent's term is in memory at a time.
    log_terms = (
        source.parent.population.log_density(binaries) + np.log(source.parent.share / source.pilot.total)
        for source in sources
    )
    return reduce(np.logaddexp, log_terms)


def _draw(
    model: Observation, sources: list[_Source], request: InjectionsRequest, variables: list[str], fixed: list[str]
) -> dict[str, Array]:
    """Return the columns of all the draws that can be detected, with `prior`, `scramble` and `is_broad` among them."""
    per_scramble = request.samples // SCRAMBLES
    # Each parent takes its own stretch of every scramble, so that every scramble is a whole estimate.
    stretch_ends = np.rint(per_scramble * np.cumsum([source.parent.share for source in sources]))
    source_is_broad = np.array([source.parent.is_broad for source in sources])

    def draw_block(block: _Block) -> dict[str, Array]:
        place_in_scramble = (block.first_row + np.arange(len(block.scramble))) % per_scramble
        source_of_row = np.searchsorted(stretch_ends, place_in_scramble, side="right")
        binaries, weight = _draw_from_sources(sources, source_of_row, block.points)

        detected = weight * model.run(sources[0].sampler.graph, binaries)  # w P / ξ_k
        log_mix = _log_mix(sources, binaries)
        log_prior = log_mix - np.log(detected + 1e-300)
        if not fixed:  # with fixed spins, the prior is in the standard variables that are left
            log_prior = log_prior - log_to_standard(variables, binaries)

        columns = binaries.source_frame_columns() | values_of(("mass_ratio", *variables), binaries)
        columns["luminosity_distance_mpc"] = 1000 * binaries.luminosity_distance_gpc
        columns["prior"] = np.exp(np.minimum(log_prior, _LARGEST_LOG_PRIOR))
        columns["scramble"] = block.scramble.astype(np.int8)
        columns["is_broad"] = source_is_broad[source_of_row]
        kept = (detected > 0) & (log_mix > LOG_ZERO / 2) & (np.abs(log_prior) < _LARGEST_LOG_PRIOR)
        return {name: column[kept] for name, column in columns.items()}

    columns_by_block = parallel_map(draw_block, _blocks_of_points(request.seed, request.samples))
    # Each column leaves its blocks as it is joined, so that the whole table is never in memory twice.
    names = list(columns_by_block[0])
    return {name: np.concatenate([columns.pop(name) for columns in columns_by_block]) for name in names}


def _blocks_of_points(seed: int, count: int) -> list[_Block]:
    """Return `count` Sobol points in blocks, each of which knows where it starts."""
    blocks = []
    first_row = 0
    for points, scramble in sobol_blocks(seed, count):
        blocks.append(_Block(first_row, points, scramble))
        first_row += len(scramble)
    return blocks


def _draw_from_sources(sources: list[_Source], source_of_row: Array, u: Points) -> tuple[Binaries, Array]:
    """Draw each point's binary from its own source. Return them in the points' order, with their weights w / ξ_k."""
    columns: dict[str, Array] = defaultdict(lambda: np.empty(len(source_of_row)))
    weights = np.empty(len(source_of_row))
    for number in np.flatnonzero(np.bincount(source_of_row)):
        source = sources[number]
        rows = source_of_row == number
        points = {name: coordinate[rows] for name, coordinate in u.items()}
        binaries, weight = source.sampler.draw(source.parent.population, points)
        for name, column in binaries.columns().items():
            columns[name][rows] = column
        weights[rows] = weight / source.pilot.total
    return Binaries(**columns), weights


def _cover_all_spins(sources: list[_Source], cosmology: Cosmology, columns: dict[str, Array]) -> bool:
    """Return whether the parents keep some density at each extreme of spin, at nearly all of the drawn masses."""
    step = len(columns["redshift"]) // _SPIN_TRIAL_DRAWS + 1
    trial_columns = {name: columns[name][::step] for name in ("mass_1_source", "mass_2_source", "redshift", *SPINS)}
    binaries = Binaries.from_source_frame(np, cosmology, **trial_columns)
    least_log_mix = _log_mix(sources, binaries) + np.log(_LEAST_DENSITY_LEFT)
    for name in SPINS:
        extremes = _EXTREME_COSINES if name in TILTS else _EXTREME_MAGNITUDES
        for extreme in extremes:
            moved = binaries.replace(**{name: np.full(len(binaries), extreme)})
            covered_share = np.mean(_log_mix(sources, moved) > least_log_mix)
            if covered_share <= _LEAST_COVERED_SHARE:
                return False
    return True


def _notes(requested: list[_Source], fixed: list[str], ranges: Answer, has_broad_draws: bool) -> list[Note]:
    """Return the populations' own notes, the cautions about their detections, and what the draws cannot serve."""
    notes = []
    for source in requested:
        notes += source.parent.population.notes()

    # These are shares of the detections, as means over the populations.
    pilots = [source.pilot for source in requested]
    outside = float(np.mean([pilot.outside / pilot.total for pilot in pilots]))
    unsupported = float(np.mean([pilot.unsupported / pilot.total for pilot in pilots]))
    past_z_max = float(np.mean([pilot.beyond / pilot.total for pilot in pilots]))
    # Broad draws go on past the populations' z_max, so they are not cut off there.
    notes += cautions(outside=outside, unsupported=unsupported, truncated=0 if has_broad_draws else past_z_max)

    if fixed:
        message = f"{', '.join(fixed)} are not drawn, so the draws cannot be reweighted to any model of those."
        notes.append(note("variables_fixed", f"{message} To cover them, give the population uniform spins."))
    if not has_broad_draws:
        lightest, _ = ranges["mass_2_source"]
        _, heaviest = ranges["mass_1_source"]
        _, farthest = ranges["redshift"]
        message = (
            f"With no broad share, the draws cover only masses of {lightest:.3g} to {heaviest:.3g} solar, and "
            f"redshifts to {farthest:.3g}. Another code would not notice a population that reaches outside it."
        )
        notes.append(note("limited_coverage", message))
    return notes


def _model_error(model: Observation, requested: list[_Source]) -> float | None:
    """Return the model's fractional error in ξ, for the mean of the populations that were asked for."""
    ratios_by_population = []
    for source in requested:
        efficiency_by_run = model.time_shares * source.pilot.by_run.sum(axis=1)
        ratios_by_population.append(ratios_of_total(source.pilot.draw_ratios, efficiency_by_run))
    equal_weights = [1.0] * len(requested)
    return stated_error(ratios_of_total(ratios_by_population, equal_weights), model)


def _threshold_in_words(model: Observation) -> str:
    """Return what counts as a detection: the card's own words, and any option that changed it."""
    words = model.card.threshold
    moved = [f"{name} = {value:g}" for name, value in model.identity.items() if name.endswith("_threshold")]
    if moved:
        words += f"; moved to {' and '.join(moved)}"
    if "min_snr" in model.identity:
        words += f"; and an SNR above {model.identity.min_snr:g}"
    if model.range_scale != 1:
        words += f"; at {model.range_scale:g} times the run's range"
    return words
