"""Where a population strays from what the model knows, and the notes that say so."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.cosmology import Cosmology
from gwpdet.network.observation import Observation
from gwpdet.populations.mass import MassModel
from gwpdet.populations.population import Population
from gwpdet.selection.points import EDGE, sobol_points
from gwpdet.selection.sampling import Sampler

_DOMAIN_POINTS = 1024
_MUCH_UNSUPPORTED, _MUCH_TRUNCATED = 0.05, 0.01  # shares of the detections
_FEW_SAMPLES = 100


def share_outside(model: Observation, population: Population, cosmology: Cosmology) -> float:
    """Of the mergers, outside the model's domain."""
    domain = model.domain
    if not population.mass.lines() and domain.spin_max == 1 and population.z_max <= domain.redshift_max:
        # Most populations lie wholly inside, which their extremes show at a fraction of the cost.
        is_gridded = type(population.mass).draw is MassModel.draw
        if is_gridded:
            heaviest = population.mass.primary_nodes(np)[[0, -1]]
            lightest, _ = population.mass.draw_secondary(np, heaviest, np.full(2, EDGE))
        else:
            heaviest, lightest, _ = population.mass.draw(
                np, np.array([EDGE, 1 - EDGE, 0.5]), np.array([EDGE, EDGE, 1 - EDGE])
            )
        if lightest.min() >= max(domain.light_mass, domain.mass_min) and heaviest.max() <= domain.mass_max:
            return 0.0
    binaries, _ = Sampler(cosmology, graph="averaged").draw(np, population, sobol_points(0, _DOMAIN_POINTS, 1))
    return 1 - float(model.contains(binaries).mean())


def cautions(result: Mapping[str, Any], unsupported: float, truncated: float) -> list[Note]:
    """The last two are shares of the detections."""
    notes = []
    if max(result["out_of_domain_fraction"], result["out_of_domain_detected_fraction"]) > 1e-3:
        message = (
            f"{result['out_of_domain_fraction']:.1%} of the population, and "
            f"{result['out_of_domain_detected_fraction']:.1%} of its detections, lie outside the model's domain."
        )
        notes.append(note("out_of_domain", message))
    if min(result["n_effective"], *(part.n_effective for part in result["parts"])) < _FEW_SAMPLES:
        message = "Fewer than 100 samples count, so neither the efficiency nor its error is reliable; raise n_samples."
        notes.append(note("few_effective_samples", message))
    if result["sensitive_vt"] is None:
        notes.append(note("no_local_rate", "The rate is zero at z = 0, which sensitive_vt is relative to."))
    if unsupported > _MUCH_UNSUPPORTED:
        message = f"{unsupported:.0%} of the detections lie where no real injection supports the model."
        notes.append(note("simulation_only", message))
    if truncated > _MUCH_TRUNCATED:
        message = f"If the population went on past z_max, roughly {truncated:.0%} of its detections would lie there."
        notes.append(note("z_max_truncates", message))
    return notes
