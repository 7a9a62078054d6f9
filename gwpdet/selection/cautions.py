"""How much of a population lies outside what the model knows, and the notes that say so."""

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import sobol_points
from gwpdet.populations.protocol import Distribution
from gwpdet.selection.sampling import Sampler

FEW_SAMPLES = 100  # with a smaller effective sample size, neither ξ nor its error is reliable

# The shares of the detections above which each note is given.
_MUCH_OUTSIDE = 1e-3
_MUCH_UNSUPPORTED = 0.05
_MUCH_TRUNCATED = 0.01

# The draws that measure the share of the mergers outside the domain.
_DRAWS_FOR_A_SHARE = 2**10
_DRAWS_FOR_A_DENSITY = 2**15  # a Density needs more, because its draws do not follow it


def share_of_mergers_outside(model: Observation, population: Distribution) -> float:
    """Return the share of a population's mergers that lies outside the domain on which the model was trained.

    Args:
        model: The observing run. For a sum of runs, the result is the mean of their shares by observing time.
        population: The population, whose mergers all count, whether or not they can be detected.
    """
    domain = model.domain
    lightest, heaviest = population.mass_range()
    masses_are_inside = lightest >= max(domain.light_mass, domain.mass_min) and heaviest <= domain.mass_max
    if masses_are_inside and domain.spin_max == 1 and population.z_max <= domain.redshift_max:
        return 0.0  # most populations stop here, which saves the cost of drawing

    count = _DRAWS_FOR_A_DENSITY if population.needs_adaptation else _DRAWS_FOR_A_SHARE
    points = sobol_points(0, count, 1)
    binaries, weights = Sampler(population.cosmology, graph="averaged").draw(population, points)
    share_of_time_outside = model.mean_over_runs(model.outside(binaries))
    return float(np.average(share_of_time_outside, weights=weights + 1e-300))


def cautions(*, outside: float, unsupported: float, truncated: float, n_effective: float = np.inf) -> list[Note]:
    """Return the notes that caution about a population's detections. Mergers that cannot be detected need none.

    Args:
        outside: The share of the detections that lies outside the runs' domains.
        unsupported: The share that lies where no real injection supports the runs.
        truncated: The share that would lie past z_max, if the population went on.
        n_effective: The smallest effective sample size of the population or of any of its parts.
    """
    notes = []
    if outside > _MUCH_OUTSIDE:
        message = f"{outside:.1%} of the detections lie outside the model's domain."
        notes.append(note("out_of_domain", message))
    if n_effective < FEW_SAMPLES:
        message = "Fewer than 100 samples count, so neither the efficiency nor its error is reliable; raise n_samples."
        notes.append(note("few_effective_samples", message))
    if unsupported > _MUCH_UNSUPPORTED:
        message = f"{unsupported:.0%} of the detections lie where no real injection supports the model."
        notes.append(note("simulation_only", message))
    if truncated > _MUCH_TRUNCATED:
        message = f"If the population went on past z_max, roughly {truncated:.0%} of its detections would lie there."
        notes.append(note("z_max_truncates", message))
    return notes
