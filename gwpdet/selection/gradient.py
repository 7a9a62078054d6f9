"""∂ξ/∂Λ without automatic differentiation: mean(P ∂w/∂Λ + w ∇P · ∂θ/∂Λ).

The network is float32, so it is differenced with wide steps in θ. The sampler is float64, so it is differenced with
tiny steps in Λ. Differencing ξ itself would leave no step that suits both.
"""

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.network.observation import Observation
from gwpdet.populations.parameters import Path
from gwpdet.populations.population import Hyperparameters, Population
from gwpdet.selection.points import Points
from gwpdet.selection.sampling import Sampler

_LOGARITHMIC = ("mass_1_detector", "mass_2_detector", "luminosity_distance_gpc")
_BOUNDED = {"a_1": (0, 1), "a_2": (0, 1), "cos_tilt_1": (-1, 1), "cos_tilt_2": (-1, 1)}
_BINARY_STEP = 4e-3
_RELATIVE_STEP = 1e-7
NETWORK_PASSES = 2 * (len(_LOGARITHMIC) + len(_BOUNDED))


def gradient_sums(
    model: Observation, sampler: Sampler, described: Hyperparameters | Population, points: Points
) -> dict[Path, float]:
    """For each hyperparameter, the derivative of Σ wP over these points."""
    binaries, weight = sampler.draw(np, described.as_population(), points)
    probability = model.run(sampler.graph, binaries)
    slopes = {name: weight * _slope(model, sampler, binaries, name) for name in (*_LOGARITHMIC, *_BOUNDED)}
    sums = {}
    for path, value in described.continuous():
        step = _step(value)
        moved, moved_weight = sampler.draw(np, described.with_value(path, value + step).as_population(), points)
        change = np.sum(probability * (moved_weight - weight))
        for name, slope in slopes.items():
            after, before = getattr(moved, name), getattr(binaries, name)
            change += np.sum(slope * (np.log(after / before) if name in _LOGARITHMIC else after - before))
        sums[path] = float(change / step)
    return sums


def _step(value: float) -> float:
    """Upwards from small values and downwards from the rest, which keeps widths and fractions in their ranges."""
    return _RELATIVE_STEP * (max(abs(value), 1e-2) if value < 0.5 else -value)


def _slope(model: Observation, sampler: Sampler, binaries: Binaries, name: str) -> Array:
    column = getattr(binaries, name)
    if name in _LOGARITHMIC:
        low, high, span = column * np.exp(-_BINARY_STEP), column * np.exp(_BINARY_STEP), 2 * _BINARY_STEP
    else:
        low, high = (np.clip(column + step, *_BOUNDED[name]) for step in (-_BINARY_STEP, _BINARY_STEP))
        span = high - low
    below, above = (model.run(sampler.graph, binaries.replace(**{name: end})) for end in (low, high))
    return (above - below) / span
