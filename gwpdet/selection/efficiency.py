"""ξ(Λ) = ∫ P(det | θ) p(θ | Λ) dθ, and VT = T ξ ∫ (dV_c/dz) ψ(z) / (1 + z) dz with ψ(0) = 1."""

import math
from typing import Any

import numpy as np

from gwpdet.answers import Answer, distinct, note
from gwpdet.arrays import Array, parallel_map
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.network.card import Domain
from gwpdet.network.model import Model
from gwpdet.populations.parameters import Path
from gwpdet.populations.population import Hyperparameters, Population
from gwpdet.populations.rate import Rate, log_mergers_per_unit_rate
from gwpdet.selection.gradient import NETWORK_PASSES, gradient_sums
from gwpdet.selection.points import EDGE, SCRAMBLES, sobol_blocks, sobol_points
from gwpdet.selection.requests import EfficiencyRequest, Limits
from gwpdet.selection.sampling import Sampler

_LARGEST_LOG = 650  # exp of more overflows, or nearly
_DOMAIN_POINTS = 1024
_FIXED_COST = 4096  # building one population's grids takes about as long as this many evaluations


def efficiency(model: Model, request: EfficiencyRequest, limits: Limits) -> Answer:
    many = isinstance(request.described, list)
    described = request.described if many else [request.described]
    passes = sum(2 + NETWORK_PASSES + len(list(one.continuous())) if request.gradient else 1 for one in described)
    limits.check("evaluations", passes * max(request.samples, _FIXED_COST), "n_samples")
    sampler = Sampler.for_model(model, cosmology_for(request.cosmology), request.method)

    def answer(row: int) -> Answer:
        try:
            return Answer(_estimate(model, sampler, described[row], request), model=Answer(model.identity))
        except InvalidInputError as error:
            raise error.from_faults(fault._replace(row=row if many else None) for fault in error.errors) from None

    results = parallel_map(answer, range(len(described)))
    return Answer(results=results, model=Answer(model.identity)) if many else results[0]


def _estimate(
    model: Model, sampler: Sampler, described: Hyperparameters | Population, request: EfficiencyRequest
) -> dict[str, Any]:
    population, count = described.as_population(), request.samples
    sums, squares, outside = np.zeros(SCRAMBLES), 0.0, 0.0
    gradient: dict[Path, float] = {}
    by_mass: list[Array] = []
    for points, scramble in sobol_blocks(request.seed, count):
        binaries, weight = sampler.draw(np, population, points)
        terms = weight * model.run(sampler.graph, binaries)
        sums += np.bincount(scramble, terms, SCRAMBLES)
        squares += float(np.sum(terms**2))
        outside += float(terms[~model.card.domain.contains(binaries)].sum())
        if request.mass_1_bins:
            by_mass.append(np.histogram(binaries.mass_1_source, request.mass_1_bins, weights=terms)[0])
        if request.gradient:
            for path, value in gradient_sums(model, sampler, described, points).items():
                gradient[path] = gradient.get(path, 0.0) + value / count

    total = float(sums.sum())
    xi = min(total / count, model.card.ceiling)
    result: dict[str, Any] = {
        "efficiency": xi,
        "error": float(sums.std(ddof=1)) * math.sqrt(SCRAMBLES) / count,
        "n_effective": total**2 / squares if squares else 0.0,
        "n_samples": count,
        "z_max": population.redshift.z_max,
        **_volumes(population, sampler.cosmology, xi * model.card.observing_time_yr, request.rate),
        "out_of_domain_fraction": _share_outside(model.card.domain, population, sampler.cosmology),
        "out_of_domain_detected_fraction": min(outside / total, 1.0) if total else 0.0,
    }
    if request.gradient:
        result["gradient"] = _nested(gradient)
    if request.mass_1_bins:
        after = np.maximum(np.sum(by_mass, axis=0), 0) / (total or 1)
        before = np.maximum(np.diff(population.mass.primary_cdf(np.array(request.mass_1_bins))), 0)
        result["mass_1_shares"] = Answer(population=before.tolist(), detected=after.tolist())
    return result | {"notes": distinct([*population.notes(), *_cautions(result)])}


def _share_outside(domain: Domain, population: Population, cosmology: Cosmology) -> float:
    # Most populations lie wholly inside, which their extremes show at a fraction of the cost.
    heaviest, lightest, _ = population.mass.draw(np, np.array([EDGE, 1 - EDGE, 0.5]), np.array([EDGE, EDGE, 1 - EDGE]))
    any_spin = domain.spin_max == 1 and lightest.min() >= max(domain.light_mass, domain.mass_min)
    if any_spin and heaviest.max() <= domain.mass_max and population.redshift.z_max <= domain.redshift_max:
        return 0.0
    binaries, _ = Sampler(cosmology, graph="averaged").draw(np, population, sobol_points(0, _DOMAIN_POINTS, 1))
    return 1 - float(domain.contains(binaries).mean())


def _volumes(population: Population, cosmology: Cosmology, exposure: float, rate: Rate | None) -> dict[str, Any]:
    log_volume = float(log_mergers_per_unit_rate(np, population, cosmology))
    volume = exposure * math.exp(log_volume) if log_volume < _LARGEST_LOG else None
    if rate is None:
        return {"sensitive_vt": volume, "expected_detections": None}

    if rate.mass_1 is not None and not population.mass.has_density:
        raise InvalidInputError("a single mass has no rate per solar mass; leave mass_1 out", field="rate.mass_1")
    for mass_1 in (None,) if rate.mass_1 is None else (None, rate.mass_1):
        field = "redshift" if mass_1 is None else "mass_1"
        log_mergers = float(log_mergers_per_unit_rate(np, population, cosmology, rate.redshift, mass_1))
        if log_mergers + math.log1p(rate.value) > _LARGEST_LOG:
            message = f"the population has no mergers at this {field}; give the rate where it has some"
            raise InvalidInputError(message, field=f"rate.{field}")
    return {"sensitive_vt": volume, "expected_detections": rate.value * exposure * math.exp(log_mergers)}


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
