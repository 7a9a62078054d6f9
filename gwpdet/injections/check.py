"""Check a model against a file of real injections, which are reweighted to a population."""

import math
from pathlib import Path
from typing import NamedTuple, Unpack

import numpy as np

from gwpdet.answers import Answer, Note, distinct_notes, listing_note, note, warn_of
from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.injections.campaign import InjectionCampaign
from gwpdet.injections.comparison import FEWEST_EFFECTIVE_ROWS, BothSides, Comparison, Detections, compare
from gwpdet.injections.covered_region import CoveredRegion
from gwpdet.injections.lvk_files import read_injection_file
from gwpdet.io.files import sha256
from gwpdet.network.card import DRAWS
from gwpdet.network.observation import Observation
from gwpdet.network.observing_runs import OBSERVING_RUNS, RunName, run_lasting
from gwpdet.network.store import ModelStore
from gwpdet.option_types import CheckKeywords
from gwpdet.options import takes_options, without_none
from gwpdet.populations.drawing.points import SCRAMBLES, sobol_blocks
from gwpdet.populations.protocol import STANDARD_VARIABLES, Distribution
from gwpdet.requests import CheckRequest
from gwpdet.results import ModelIdentity
from gwpdet.selection.efficiency import mergers_per_unit_local_rate
from gwpdet.selection.sampling import Sampler

_LVK_COSMOLOGY = "Planck15_LAL"  # It gives the distances of a file that has none.
_SAMPLES = 2**18  # of the population, for the model's side
_TYPICAL_DETECTIONS = 2**13  # on which the model's plausible versions are run
_NOTED_UNCOVERED_SHARE = 0.01
_LARGEST_UNCOVERED_SHARE = 0.5
_SAME_TIME = 0.01  # fractional


class RunCheck(Comparison):
    """A `Comparison`, with what was compared.

    Attributes:
        sensitive_vt: The model's VT in Gpc³ yr, where the file has injections. None if there is no rate at z = 0.
        file_vt: The file's.
        uncovered_share: The share of the model's detections that lies where the file has no injections.
    """

    sensitive_vt: float | None
    file_vt: float | None
    uncovered_share: float


class CheckAnswer(RunCheck):
    """The check of all the runs together.

    Attributes:
        runs: The names of the models that were checked.
        by_run: Each one's own check, if there are several. The whole agrees only if each of them does.
        file: The file's `name` and `sha256`.
        model: The model's name, version and checksum.
        notes: What was assumed, and any cautions.
    """

    runs: list[str]
    by_run: dict[str, RunCheck]
    file: Answer
    model: ModelIdentity
    notes: list[Note]


class Pair(NamedTuple):
    """A model, and the injections of the time that it stands for."""

    model: Observation
    campaign: InjectionCampaign


@takes_options(CheckRequest, without=["min_snr"])
def check(path: str | Path, *, model_store: Path | str | None = None, **options: Unpack[CheckKeywords]) -> CheckAnswer:
    """Compare a model's sensitive volume with that of a file of real injections. The notes also become warnings.

        answer = check("samples-rpo4a.hdf", model="o4a", population="gwtc4_bbh")
        answer.ratio, answer.noise, answer.agrees

    Args:
        path: An HDF5 file of injections, in one of the LVK's layouts.
        model_store: A folder of your own models. By default, the one that GWPDET_MODEL_STORE names.

    Returns:
        The model's VT over the file's, as a whole, in bins and as κ changes, and whether they agree.
    """
    answer = check_file(Path(path), CheckRequest.parse(without_none(options)), ModelStore(model_store))
    warn_of(answer.notes)
    return answer


def check_file(path: Path, request: CheckRequest, store: ModelStore) -> CheckAnswer:
    """Return the check of a model against a file.

    Args:
        path: The file of injections.
        request: The model, the population and the options.
        store: Where the model is kept.
    """
    if "model" not in request.model_fields_set:
        request = request.model_copy(update={"model": _model_for(path)})
    model = request.observation(store)
    campaign = read_at_thresholds(path, model, request)
    pairs = pair_runs(model, campaign)
    notes = [*model.notes, *_notes_on_unpaired(model, campaign, pairs)]
    del campaign  # The pairs hold their own rows.

    checksum = sha256(path)
    fitted = [run.name for run in model.runs if checksum in run.card.provenance.get("data_sha256", {}).values()]
    notes += listing_note("fitted_to_file", "The test is not independent for models fitted to this file", fitted)
    answer = check_pairs(pairs, request)
    answer.update(
        file=Answer(name=path.name, sha256=checksum),
        model=ModelIdentity.in_this_release(model.identity),
        notes=distinct_notes([*notes, *answer.notes]),
    )
    return answer


def _model_for(path: Path) -> str:
    """Return the sum of the runs that a file holds."""
    runs = runs_in(read_injection_file(path, cosmology_for(_LVK_COSMOLOGY)))
    if not runs:
        raise InvalidInputError(f"{path.name} does not say which run it is of, so name the model", field="model")
    return "+".join(runs)


def read_at_thresholds(path: Path, model: Observation, request: CheckRequest) -> InjectionCampaign:
    """Read a file, and count its rows as found at the thresholds that a model is run with.

    Args:
        path: The file of injections.
        model: The run or sum of runs, whose own thresholds hold unless the request has others.
        request: The options.
    """
    spans = [run.card.threshold_range for run in model.runs if run.card.threshold_range]
    thresholds: dict[str, float] = {}
    for span in spans:
        value = getattr(request, span.option) or span.own
        if thresholds.setdefault(span.option, value) != value:
            raise InvalidInputError("the runs have different values of their own, so give one", field=span.option)
    campaign = read_injection_file(path, cosmology_for(_LVK_COSMOLOGY), **thresholds)
    if request.snr_threshold and campaign.snr_kind is None:
        raise InvalidInputError(f"{path.name} has no SNRs to cut on; leave it out", field="snr_threshold")
    return campaign


def run_of(model: Observation) -> RunName | None:
    """Return the real run that a `model` stands for, as its name or else its length tells, or None."""
    by_name = [name for name in OBSERVING_RUNS if name == model.name]
    return by_name[0] if by_name else run_lasting(model.card.observing_time_yr)


def runs_in(campaign: InjectionCampaign) -> list[RunName]:
    """Return the real runs that a `campaign` holds, as its rows or else its length tell."""
    by_length = run_lasting(campaign.time_yr)
    return campaign.runs or ([by_length] if by_length else [])


def pair_runs(model: Observation, campaign: InjectionCampaign) -> list[Pair]:
    """Return each of a model's runs that a campaign holds, with its rows. If either names no run, they pair whole.

    Args:
        model: The run or sum of runs.
        campaign: All the rows of a file.
    """
    held = runs_in(campaign)
    wanted = [run_of(run) for run in model.runs]
    if not held or not any(wanted):
        return [Pair(model, campaign)]
    pairs = []
    for run, name in zip(model.runs, wanted, strict=True):
        if name is not None and name in held:
            pairs.append(Pair(run, campaign.of_runs([name]) if campaign.runs else campaign))
    if not pairs:
        message = f"the file holds injections of {', '.join(held)}, and none of {model.name}"
        raise InvalidInputError(message, field="model")
    return pairs


def _notes_on_unpaired(model: Observation, campaign: InjectionCampaign, pairs: list[Pair]) -> list[Note]:
    paired = [run for pair in pairs for run in pair.model.runs]
    not_in_file = [run.name for run in model.runs if run not in paired]
    paired_runs = {run for pair in pairs for run in pair.campaign.runs}
    not_in_model = [name for name in campaign.runs if name not in paired_runs]
    return [
        *listing_note("runs_not_checked", "The file has no injections of these runs", not_in_file),
        *listing_note("runs_not_checked", "The model lacks these runs of the file", not_in_model),
    ]


def lasts_as_long(pair: Pair) -> bool:
    """Return whether the injections of a `pair` are spread over as long a time as its model stands for."""
    return math.isclose(pair.campaign.time_yr, pair.model.observing_time_yr, rel_tol=_SAME_TIME)


def check_pairs(pairs: list[Pair], request: CheckRequest) -> CheckAnswer:
    """Return the check of each model against its injections, and of all together. It lacks `file` and `model`.

    Args:
        pairs: The models, each with its injections.
        request: The population, the cosmology and the seed.
    """
    population = request.stated.build(np, cosmology_for(request.cosmology))
    fixed = [name for name in STANDARD_VARIABLES if name not in population.variables]
    if fixed:
        message = f"it holds {', '.join(fixed)} at one value, and injections cannot be reweighted to that; give a width"
        raise InvalidInputError(message, field=request.population_field)

    runs = {pair.model.name: _RunDetections(pair, population, request) for pair in pairs}
    answer = CheckAnswer(_checked(list(runs.values()), population), runs=list(runs))
    if len(runs) > 1:
        answer["by_run"] = Answer({name: _checked([run], population) for name, run in runs.items()})
        for name, run_check in answer.by_run.items():
            answer.disagreements.extend(f"in {name}, {words}" for words in run_check.disagreements)
            answer["agrees"] &= run_check.agrees
            answer["agrees_within_noise"] &= run_check.agrees_within_noise
    answer["notes"] = [*population.notes(), *(entry for run in runs.values() for entry in run.notes)]
    return answer


class _RunDetections:
    """Both sides' detections in one run, where the file has injections. The volumes are ξ × T, in years.

    Attributes:
        sides: The detections.
        uncovered_volume: The model's volume where the file has no injections.
        notes: Any cautions about this run.
    """

    def __init__(self, pair: Pair, population: Distribution, request: CheckRequest) -> None:
        model = pair.model
        campaign = pair.campaign.in_cosmology(population.cosmology)
        region = CoveredRegion(campaign)
        real = _real_detections(campaign, region, population)
        binaries, volumes, scrambles = _modelled_detections(model, population, request.seed)

        is_covered = region.contains(binaries)
        self.uncovered_volume = float(volumes[~is_covered].sum())
        uncovered_share = self.uncovered_volume / (volumes.sum() or 1)
        uncovered_words = (
            f"{uncovered_share:.1%} of the detections in {model.name} lie where the file has no injections. "
            f"It spans {region}"
        )
        if uncovered_share > _LARGEST_UNCOVERED_SHARE:
            raise InvalidInputError(f"{uncovered_words}. Choose one that it covers", field=request.population_field)
        if real.effective_count < FEWEST_EFFECTIVE_ROWS:
            message = (
                f"the found injections of {model.name} count as only {real.effective_count:.0f} for it, and a check "
                f"needs {FEWEST_EFFECTIVE_ROWS}. Choose a broader one"
            )
            raise InvalidInputError(message, field=request.population_field)

        by_scramble = []
        for scramble in range(SCRAMBLES):
            rows = is_covered & (scrambles == scramble)
            by_scramble.append(Detections.of(binaries[rows], SCRAMBLES * volumes[rows]))
        by_model_draw = _in_each_model_draw(model, binaries[is_covered], volumes[is_covered])
        least_model_error = min(run.card.least_model_error for run in model.runs) if model.card.draws else None
        self.sides = BothSides(real, by_scramble, by_model_draw, least_model_error)

        self.notes = _notes_on_injections(pair)
        if uncovered_share > _NOTED_UNCOVERED_SHARE:
            self.notes.append(note("limited_coverage", f"{uncovered_words}. They are left out of both volumes."))


def _notes_on_injections(pair: Pair) -> list[Note]:
    model, campaign = pair
    notes = []
    if not lasts_as_long(pair):
        message = (
            f"The injections span {campaign.time_yr:.4g} years, and {model.name} stands for "
            f"{model.observing_time_yr:.4g}. Each VT is for its own time."
        )
        notes.append(note("times_differ", message))
    if campaign.is_semianalytic and campaign.snr_kind == "observed" and "optimal" in model.card.threshold:
        message = f"The file cuts on the observed SNR, which keeps about a tenth more than {model.name}'s optimal SNR."
        notes.append(note("snr_cuts_differ", message))
    return notes


def _real_detections(campaign: InjectionCampaign, region: CoveredRegion, population: Distribution) -> Detections:
    found = campaign.rows(campaign.found & region.contains(campaign.binaries))
    weights = np.exp(population.log_density(found.binaries) - found.log_draw)
    has_weight = weights > 0
    return Detections.of(found.binaries[has_weight], weights[has_weight] * found.time_yr / found.generated)


def _modelled_detections(model: Observation, population: Distribution, seed: int) -> tuple[Binaries, Array, Array]:
    """Return draws of the population, with each one's part of ξ × T and the number of its scramble."""
    sampler = Sampler.for_model(model, population.cosmology, "importance").adapted_to(population, model, seed)
    parts = len(population.parts)  # Each part of a mixture takes all the points, in turn.
    blocks = []
    volumes = []
    scrambles = []
    for points, scramble_numbers in sobol_blocks(seed, _SAMPLES):
        binaries, weights = sampler.draw(population, points)
        blocks.append(binaries.columns())
        volumes.append(weights * model.run(sampler.graph, binaries) * model.observing_time_yr / (parts * _SAMPLES))
        scrambles.append(np.tile(scramble_numbers, parts))
    columns = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    return Binaries(**columns), np.concatenate(volumes), np.concatenate(scrambles)


def _in_each_model_draw(model: Observation, binaries: Binaries, volumes: Array) -> Detections:
    """Return a few typical detections, with their volumes in the best fit and then in each plausible version."""
    cumulative = np.cumsum(volumes)
    quantiles = (np.arange(_TYPICAL_DETECTIONS) + 0.5) / _TYPICAL_DETECTIONS
    typical = binaries[np.searchsorted(cumulative, quantiles * cumulative[-1])]
    ratios = np.ones((1 + DRAWS, len(typical)))
    if model.card.draws:
        probabilities = model.mean_over_runs(model.by_run("draws", typical))
        ratios = probabilities / probabilities[0]
    return Detections.of(typical, ratios * cumulative[-1] / _TYPICAL_DETECTIONS)


def _checked(runs: list[_RunDetections], population: Distribution) -> RunCheck:
    """Return the check of some runs together."""
    sides = BothSides.joined([run.sides for run in runs])
    uncovered_volume = sum(run.uncovered_volume for run in runs)
    mergers_per_year = mergers_per_unit_local_rate(population)
    return RunCheck(
        compare(sides),
        sensitive_vt=None if mergers_per_year is None else mergers_per_year * sides.modelled_volume,
        file_vt=None if mergers_per_year is None else mergers_per_year * float(sides.real.total),
        uncovered_share=uncovered_volume / (uncovered_volume + sides.modelled_volume),
    )
