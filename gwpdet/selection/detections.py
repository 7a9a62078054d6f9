"""Mock catalogues: independent draws from p(θ | Λ) P(det | θ) / ξ, by rejection from the importance sampler."""

import numpy as np

from gwpdet.answers import Answer, distinct
from gwpdet.arrays import Array
from gwpdet.cosmology import cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.network.observation import Observation
from gwpdet.populations.population import Population
from gwpdet.selection.efficiency import efficiency
from gwpdet.selection.points import BLOCK, random_points
from gwpdet.selection.requests import DetectionsRequest, EfficiencyRequest, Limits
from gwpdet.selection.sampling import Sampler

_HEADROOM = 1.2
_UNDETECTABLE = 1e-15


def detections(model: Observation, request: DetectionsRequest, limits: Limits) -> Answer:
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
    columns = _draw(model, sampler, request.described.as_population(), count, rng, limits)
    runs = np.array([run.name for run in model.runs], dtype=object)[columns.pop("run")].tolist()
    return Answer(
        binaries=Answer(columns),
        **({"run": runs} if model.is_sum else {}),
        n_detections=count,
        efficiency=summary.efficiency,
        model_error=summary.model_error,
        expected_detections=summary.expected_detections,
        notes=distinct(summary.notes),
        model=summary.model,
    )


def _draw(
    model: Observation, sampler: Sampler, population: Population, count: int, rng: np.random.Generator, limits: Limits
) -> dict[str, Array]:
    """The columns, and each detection's place among the runs as `run`."""
    parts: list[dict[str, Array]] = []
    bound, kept, spent = 0.0, 0, 0
    while not parts or kept < count:
        binaries, weight = sampler.draw(np, population, random_points(rng, BLOCK))
        up_to_run = weight * np.cumsum(
            np.array(model.time_shares)[:, None] * model.by_run("full", binaries)[:, 0], axis=0
        )
        score = up_to_run[-1]
        spent += BLOCK
        if score.max() > bound:
            # Thinning what was kept under the old bound makes it a fair sample under the new one.
            survival, bound = bound / (_HEADROOM * score.max()), _HEADROOM * score.max()
            parts = [_rows(part, rng.random(len(part["run"])) < survival) for part in parts]
            kept = sum(len(part["run"]) for part in parts)
            needed = spent + (count - kept) * bound / score.mean()
            limits.check("evaluations", len(model.runs) * needed, "n_detections")
        level = rng.random(BLOCK) * bound
        parts.append(_rows(binaries.source_frame_columns() | {"run": (level >= up_to_run).sum(axis=0)}, level < score))
        kept += len(parts[-1]["run"])
    return {name: np.concatenate([part[name] for part in parts])[:count] for name in parts[0]}


def _rows(columns: dict[str, Array], chosen: Array) -> dict[str, Array]:
    return {name: column[chosen] for name, column in columns.items()}
