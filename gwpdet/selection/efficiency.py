"""ξ(Λ) = ∫ P(det | θ) p(θ | Λ) dθ, and VT = T ξ ∫ (dV_c/dz) ψ(z) / (1 + z) dz with ψ(0) = 1."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gwpdet.answers import Answer, distinct, note
from gwpdet.arrays import Array, parallel_map
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.network.observation import Observation
from gwpdet.populations.parameters import Path
from gwpdet.populations.population import Hyperparameters, Population
from gwpdet.populations.rate import Rate, log_mergers_per_unit_rate
from gwpdet.selection.gradient import NETWORK_PASSES, gradient_sums
from gwpdet.selection.model_error import TypicalDetections, mean_error
from gwpdet.selection.points import EDGE, SCRAMBLES, sobol_blocks, sobol_points
from gwpdet.selection.reach import reach_table, share_beyond
from gwpdet.selection.requests import EfficiencyRequest, Limits
from gwpdet.selection.sampling import Sampler

_LARGEST_LOG = 650  # exp of more overflows, or nearly
_DOMAIN_POINTS = 1024
_MUCH_UNSUPPORTED, _MUCH_TRUNCATED = 0.05, 0.01  # shares of the detections
_FIXED_COST = 4096  # building one population's grids takes about as long as this many evaluations


def efficiency(model: Observation, request: EfficiencyRequest, limits: Limits) -> Answer:
    many = isinstance(request.described, list)
    described = request.described if many else [request.described]
    passes = sum(2 + NETWORK_PASSES + len(list(one.continuous())) if request.gradient else 1 for one in described)
    limits.check("evaluations", len(model.runs) * passes * max(request.samples, _FIXED_COST), "n_samples")
    sampler = Sampler.for_model(model, cosmology_for(request.cosmology), request.method)

    def answer(row: int) -> Answer:
        try:
            return Answer(_estimate(model, sampler, described[row], request), model=Answer(model.identity))
        except InvalidInputError as error:
            raise error.from_faults(fault._replace(row=row if many else None) for fault in error.errors) from None

    results = parallel_map(answer, range(len(described)))
    return Answer(results=results, model=Answer(model.identity)) if many else results[0]


@dataclass
class _Tally:
    """Sums of weight × P over the samples."""

    by_run: Array  # by run and scramble
    squares: float = 0.0
    outside: float = 0.0
    unsupported: float = 0.0

    def add(self, model: Observation, binaries: Binaries, terms_by_run: Array, scramble: Array) -> None:
        terms = model.mean_over_runs(terms_by_run)
        self.by_run += [np.bincount(scramble, own, SCRAMBLES) for own in terms_by_run]
        self.squares += float(terms @ terms)
        self.outside += float(terms @ ~model.contains(binaries))
        self.unsupported += sum(
            share * float(own @ rows)
            for share, own, rows in zip(model.time_shares, terms_by_run, model.unsupported(binaries), strict=True)
        )


def _estimate(
    model: Observation, sampler: Sampler, described: Hyperparameters | Population, request: EfficiencyRequest
) -> dict[str, Any]:
    population, count = described.as_population(), request.samples
    tally, typical = _Tally(np.zeros((len(model.runs), SCRAMBLES))), None
    gradient: dict[Path, float] = {}
    by_mass: list[Array] = []
    for points, scramble in sobol_blocks(request.seed, count):
        binaries, weight = sampler.draw(np, population, points)
        terms_by_run = weight * model.by_run(sampler.graph, binaries)[:, 0]
        tally.add(model, binaries, terms_by_run, scramble)
        typical = typical or TypicalDetections(model, binaries, terms_by_run)
        if request.mass_1_bins:
            terms = model.mean_over_runs(terms_by_run)
            by_mass.append(np.histogram(binaries.mass_1_source, request.mass_1_bins, weights=terms)[0])
        if request.gradient:
            for path, value in gradient_sums(model, sampler, described, points).items():
                gradient[path] = gradient.get(path, 0.0) + value / count

    assert typical is not None
    mergers = _mergers_a_year(population, sampler.cosmology, request.rate)
    runs = [
        _figures(run, sums / count, error, mergers)
        for run, sums, error in zip(model.runs, tally.by_run, typical.model_errors(), strict=True)
    ]
    exposures = [run.observing_time_yr * figures.efficiency for run, figures in zip(model.runs, runs, strict=True)]
    sums = model.mean_over_runs(tally.by_run)
    total = float(sums.sum())
    result: dict[str, Any] = {
        **_figures(model, sums / count, mean_error([run.model_error for run in runs], exposures), mergers),
        "n_effective": total**2 / tally.squares if tally.squares else 0.0,
        "n_samples": count,
        "z_max": population.redshift.z_max,
        "out_of_domain_fraction": _share_outside(model, population, sampler.cosmology),
        "out_of_domain_detected_fraction": min(tally.outside / total, 1.0) if total else 0.0,
    }
    if model.is_sum:
        result["by_run"] = Answer({run.name: figures for run, figures in zip(model.runs, runs, strict=True)})
    if request.gradient:
        result["gradient"] = _nested(gradient)
    if request.mass_1_bins:
        after = np.maximum(np.sum(by_mass, axis=0), 0) / (total or 1)
        before = np.maximum(np.diff(population.mass.primary_cdf(np.array(request.mass_1_bins))), 0)
        result["mass_1_shares"] = Answer(population=before.tolist(), detected=after.tolist())
    notes = [*model.notes, *population.notes(), *_cautions(result)]
    if total:
        notes += _coverage_notes(model, population, sampler.cosmology, typical.binaries, tally.unsupported / total)
    return result | {"notes": distinct(notes)}


def _figures(
    model: Observation, sums: Array, model_error: float | None, mergers: tuple[float | None, float | None]
) -> Answer:
    """Of one run or of their sum, from each scramble's part of ξ."""
    xi = min(float(sums.sum()), model.ceiling)
    volume, count = (None if yearly is None else xi * model.observing_time_yr * yearly for yearly in mergers)
    error = float(sums.std(ddof=1)) * math.sqrt(SCRAMBLES)
    return Answer(efficiency=xi, error=error, model_error=model_error, sensitive_vt=volume, expected_detections=count)


def _coverage_notes(
    model: Observation, population: Population, cosmology: Cosmology, detected: Binaries, unsupported: float
) -> list[Answer]:
    notes = []
    if unsupported > _MUCH_UNSUPPORTED:
        message = f"{unsupported:.0%} of the detections lie where no real injection supports the model."
        notes.append(note("simulation_only", message))
    z_max = population.redshift.z_max
    farthest = max(1.5 * z_max, *(run.domain.redshift_max for run in model.runs))
    beyond = share_beyond(reach_table(model, cosmology), population.redshift, cosmology, detected, farthest)
    if beyond > _MUCH_TRUNCATED:
        message = (
            f"If the population went on past z_max = {z_max:g}, roughly {beyond:.0%} of its detections would lie there."
        )
        notes.append(note("z_max_truncates", message))
    return notes


def _share_outside(model: Observation, population: Population, cosmology: Cosmology) -> float:
    domain = model.domain
    # Most populations lie wholly inside, which their extremes show at a fraction of the cost.
    heaviest, lightest, _ = population.mass.draw(np, np.array([EDGE, 1 - EDGE, 0.5]), np.array([EDGE, EDGE, 1 - EDGE]))
    any_spin = domain.spin_max == 1 and lightest.min() >= max(domain.light_mass, domain.mass_min)
    if any_spin and heaviest.max() <= domain.mass_max and population.redshift.z_max <= domain.redshift_max:
        return 0.0
    binaries, _ = Sampler(cosmology, graph="averaged").draw(np, population, sobol_points(0, _DOMAIN_POINTS, 1))
    return 1 - float(model.contains(binaries).mean())


def _mergers_a_year(
    population: Population, cosmology: Cosmology, rate: Rate | None
) -> tuple[float | None, float | None]:
    """For a rate of 1 at z = 0, and for the rate that was given."""
    log_volume = float(log_mergers_per_unit_rate(np, population, cosmology))
    volume = math.exp(log_volume) if log_volume < _LARGEST_LOG else None
    if rate is None:
        return volume, None

    if rate.mass_1 is not None and not population.mass.has_density:
        raise InvalidInputError("a single mass has no rate per solar mass; leave mass_1 out", field="rate.mass_1")
    for mass_1 in (None,) if rate.mass_1 is None else (None, rate.mass_1):
        field = "redshift" if mass_1 is None else "mass_1"
        log_mergers = float(log_mergers_per_unit_rate(np, population, cosmology, rate.redshift, mass_1))
        if log_mergers + math.log1p(rate.value) > _LARGEST_LOG:
            message = f"the population has no mergers at this {field}; give the rate where it has some"
            raise InvalidInputError(message, field=f"rate.{field}")
    return volume, rate.value * math.exp(log_mergers)


def _cautions(result: dict[str, Any]) -> list[Answer]:
    notes = []
    if max(result["out_of_domain_fraction"], result["out_of_domain_detected_fraction"]) > 1e-3:
        message = (
            f"{result['out_of_domain_fraction']:.1%} of the population, and "
            f"{result['out_of_domain_detected_fraction']:.1%} of its detections, lie outside the model's domain."
        )
        notes.append(note("out_of_domain", message))
    if result["n_effective"] < 100:
        message = "Fewer than 100 samples count, so neither the efficiency nor its error is reliable; raise n_samples."
        notes.append(note("few_effective_samples", message))
    if result["sensitive_vt"] is None:
        notes.append(note("no_local_rate", "The rate is zero at z = 0, which sensitive_vt is relative to."))
    return notes


def _nested(values: dict[Path, float]) -> Answer:
    tree = Answer()
    for (*branches, leaf), value in values.items():
        node = tree
        for branch in branches:
            node = node.setdefault(branch, Answer())
        node[leaf] = value
    return tree
