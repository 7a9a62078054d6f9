"""Mock catalogues: independent draws from p(θ | Λ) P(det | θ) / ξ, by rejection from the importance sampler."""

import numpy as np

from gwpdet.answers import Answer, distinct
from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.network.model import Model
from gwpdet.populations.population import Population
from gwpdet.selection.efficiency import efficiency
from gwpdet.selection.points import BLOCK, random_points
from gwpdet.selection.requests import DetectionsRequest, EfficiencyRequest, Limits
from gwpdet.selection.sampling import Sampler

_HEADROOM = 1.2
_UNDETECTABLE = 1e-15


def detections(model: Model, request: DetectionsRequest, limits: Limits) -> Answer:
    limits.check("detections", request.n_detections or 0, "n_detections")
    shared = {name: value for name, value in request if name not in ("n_detections", "seed")}
    summary = efficiency(model, EfficiencyRequest.model_construct(**shared), limits)
    rng = np.random.default_rng(request.seed)
    count = request.n_detections
    if count is None:
        limits.check("detections", summary.expected_detections, "rate")
        count = int(rng.poisson(summary.expected_detections))
    if count and summary.efficiency < _UNDETECTABLE:
        raise InvalidInputError("nothing in this population can be detected", field="population")

    sampler = Sampler.for_model(model, cosmology_for(request.cosmology), "importance", angles=True)
    return Answer(
        binaries=Answer(_draw(model, sampler, request.described.as_population(), count, rng, limits)),
        n_detections=count,
        efficiency=summary.efficiency,
        expected_detections=summary.expected_detections,
        notes=distinct(summary.notes),
        model=summary.model,
    )


def _draw(
    model: Model, sampler: Sampler, population: Population, count: int, rng: np.random.Generator, limits: Limits
) -> dict[str, Array]:
    parts: list[Binaries] = []
    bound, kept, spent = 0.0, 0, 0
    while not parts or kept < count:
        binaries, weight = sampler.draw(np, population, random_points(rng, BLOCK))
        score = weight * model.run("full", binaries)
        spent += BLOCK
        if score.max() > bound:
            # Thinning what was kept under the old bound makes it a fair sample under the new one.
            survival, bound = bound / (_HEADROOM * score.max()), _HEADROOM * score.max()
            parts = [part[rng.random(len(part)) < survival] for part in parts]
            kept = sum(map(len, parts))
            limits.check("evaluations", spent + (count - kept) * bound / score.mean(), "n_detections")
        parts.append(binaries[rng.random(BLOCK) * bound < score])
        kept += len(parts[-1])
    columns = [part.source_frame_columns() for part in parts]
    return {name: np.concatenate([part[name] for part in columns])[:count] for name in columns[0]}
