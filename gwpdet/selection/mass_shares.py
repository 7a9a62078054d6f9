"""A population's detections in bins of primary mass, of which a smooth curve needs hundreds.

Every bin first gets the same few points. Its estimate is then rough, but is wrong by nearly the same fraction as its
neighbours' are. So only some bins, the anchors, are integrated until they are precise, as a cell is. The correction
that this makes to them is interpolated to the bins in between.

Each scramble is corrected by itself, so their scatter includes the error of that interpolation. The rough estimates
tell how large it will be, and the anchors are put close enough together to keep it small.
"""

import math

import numpy as np

from gwpdet.arrays import Array
from gwpdet.bins import Bins
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import POINTS_PER_BLOCK, SCRAMBLES, sampling_error
from gwpdet.populations.protocol import Distribution
from gwpdet.selection.cells import GroupIntegrator
from gwpdet.selection.costs import Allowance
from gwpdet.threads import parallel_map

_ROUGH_SAMPLES = 2**8  # in every bin
_INTERPOLATION_ERROR = 0.001  # the largest fractional error to add to the anchors' own


def detections_by_primary_mass(
    model: Observation, population: Distribution, bins: Bins, has_mergers: Array, seed: int, allowance: Allowance
) -> Array:
    """Return the part of a population's ξ that lies in each bin, by scramble and bin.

    Args:
        model: The observing run, or sum of runs.
        population: The population.
        bins: A grid whose only axis is the primary's mass.
        has_mergers: Which bins are known to hold mergers. Any in which the first points find none are integrated.
        seed: The seed of the Sobol points.
        allowance: Is charged for the bins that go past the sample limit.
    """
    integrators = [
        (share, GroupIntegrator(model, part, bins, seed, allowance, "mass_1_bins", with_model_error=False))
        for share, part in population.parts
    ]

    def sample_roughly(numbers: Array) -> Array:
        return sum(share * integrator.sample_side_by_side(numbers, _ROUGH_SAMPLES) for share, integrator in integrators)

    def integrate(number: int) -> Array:
        by_scramble = np.zeros(SCRAMBLES)
        for share, integrator in integrators:
            sums, _ = integrator.integrate(integrator.groups[number])
            by_scramble += share * sums.by_scramble[:, 0]
        return by_scramble

    # The bins are drawn about a block of samples at a time, which bounds the memory.
    batches = np.array_split(np.arange(bins.cells), math.ceil(bins.cells * _ROUGH_SAMPLES / POINTS_PER_BLOCK))
    rough = np.hstack(parallel_map(sample_roughly, batches))
    rough_means = rough.mean(axis=0)
    is_seen = rough_means > 0

    is_anchor = np.zeros(bins.cells, dtype=bool)
    is_anchor[is_seen] = _choose_anchors(rough[:, is_seen] / rough_means[is_seen])
    is_integrated = is_anchor | (has_mergers & ~is_seen)
    by_scramble = np.zeros_like(rough)
    numbers = np.flatnonzero(is_integrated).tolist()
    for number, precise in zip(numbers, parallel_map(integrate, numbers), strict=True):
        by_scramble[:, number] = precise

    if is_seen.any():
        corrections = (by_scramble - rough)[:, is_seen] / rough_means[is_seen]
        interpolated = _between_anchors(corrections, is_anchor[is_seen])
        by_scramble[:, is_seen] = rough[:, is_seen] + interpolated * rough_means[is_seen]
    return by_scramble


def _choose_anchors(relative: Array) -> Array:
    """Return which bins are to be anchors, from the rough estimates over their means, by scramble and bin."""
    is_anchor = np.zeros(relative.shape[1], dtype=bool)
    is_anchor[:1] = True
    is_anchor[-1:] = True
    while not is_anchor.all():
        errors = sampling_error(relative - _between_anchors(relative, is_anchor))
        if errors.max() <= _INTERPOLATION_ERROR:
            break
        is_anchor[errors.argmax()] = True
    return is_anchor


def _between_anchors(values: Array, is_anchor: Array) -> Array:
    """Return values by scramble and bin, with those of the anchors interpolated linearly to the other bins."""
    numbers = np.arange(len(is_anchor))
    return np.array([np.interp(numbers, numbers[is_anchor], at_anchors) for at_anchors in values[:, is_anchor]])
