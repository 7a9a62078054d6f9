"""Where a population lies outside what the model knows, and the notes that say so."""

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import sobol_points
from gwpdet.populations.protocol import Distribution
from gwpdet.selection.sampling import Sampler

_MUCH_UNSUPPORTED, _MUCH_TRUNCATED = 0.05, 0.01  # shares of the detections
_MUCH_OUTSIDE = 1e-3
FEW_SAMPLES = 100


def share_outside(model: Observation, population: Distribution) -> float:
    """Return the share of a `population`'s mergers outside the domain of each run of a `model`, as a mean by time."""
    domain, (lightest, heaviest) = model.domain, population.mass_range()
    masses_are_inside = lightest >= max(domain.light_mass, domain.mass_min) and heaviest <= domain.mass_max
    if masses_are_inside and domain.spin_max == 1 and population.z_max <= domain.redshift_max:
        return 0.0  # as for most populations, at a fraction of the cost
    points = sobol_points(0, 2**15 if population.needs_adaptation else 2**10, 1)
    binaries, weight = Sampler(population.cosmology, graph="averaged").draw(population, points)
    return float(np.average(model.mean_over_runs(model.outside(binaries)), weights=weight + 1e-300))


def cautions(*, outside: float, unsupported: float, truncated: float, n_effective: float = np.inf) -> list[Note]:
    """Return the notes on a population's detections. Mergers that cannot be detected never need one.

    Args:
        outside: The share of the detections that lies outside the runs' domains.
        unsupported: The share that lies where no real injection supports the runs.
        truncated: The share that would lie past z_max, if the population went on.
        n_effective: The least effective sample size of any part.
    """
    notes = []
    if outside > _MUCH_OUTSIDE:
        notes.append(note("out_of_domain", f"{outside:.1%} of the detections lie outside the model's domain."))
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
