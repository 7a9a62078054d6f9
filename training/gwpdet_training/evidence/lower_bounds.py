"""One pipeline's sensitive volumes in bins of source total mass, which bound those of all pipelines from below.

    VT = T ∫ dz (dV_c/dz) / (1 + z) ∫ dM1 dM2 P s p(M1, M2) / P_b

M1 and M2 are detector-frame masses, and p is MADGRAV's distribution of them. P_b is p's share in the bin, on the same
edges, that holds M1 + M2. s is the share of real detections at that chirp mass made while the named detectors observed.
"""

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.populations.drawing.points import Points, sobol_points
from gwpdet.populations.parameters import context_of
from gwpdet.populations.redshift import PowerLawRedshift
from gwpdet_training.evidence.binned import Binned, Draws, uses
from gwpdet_training.evidence_recipe import LowerBounds, NetworkCounts
from gwpdet_training.recipe import Recipe

_DRAWS = 2**17
_FARTHEST = 3.0  # the redshift at which injections end


def binned_lower_bounds(bounds: LowerBounds, recipe: Recipe, seed: int) -> Binned:
    u, cosmology, size = sobol_points(seed, _DRAWS, 1), cosmology_for(bounds.cosmology), len(bounds.vt)
    mass_1, mass_2 = _madgrav_masses(u)
    layer = np.digitize(mass_1 + mass_2, bounds.edges)
    z = _FARTHEST * u["redshift"] ** 2  # more of them nearby, where the detections are
    weights = 2 * _FARTHEST * u["redshift"] / np.bincount(layer)[layer]
    weights *= np.exp(PowerLawRedshift(kappa=0, z_max=_FARTHEST).log_mergers(np, cosmology, z))

    source = {"mass_1_source": mass_1 / (1 + z), "mass_2_source": mass_2 / (1 + z), "redshift": z}
    spins, spin_weights = bounds.spins_from.spins.draw(np, u, context_of(*source.values()))
    binaries = Binaries.from_source_frame(np, cosmology, **source, **spins)
    (counts,) = (table for table in recipe.network_counts if table.name == bounds.shares_from)
    weights *= spin_weights * _shares(counts, bounds.observing, binaries.chirp_mass_detector)

    bins = np.digitize((mass_1 + mass_2) / (1 + z), bounds.edges) - 1
    kept = (bins >= 0) & (bins < size) & (layer > 0) & (layer <= size)
    if not np.bincount(bins[kept], minlength=size).all():
        raise InvalidInputError(f"a bin of the lower bounds {bounds.name!r} holds no binaries; check its edges")
    time = {recipe.card.name: recipe.card.observing_time_yr}
    draws = Draws(binaries[kept], Draws.matrix_of(bins[kept], weights[kept], size), time)
    real, use = np.array(bounds.vt), uses(size, bounds.set_aside)
    return Binned(bounds.name, [draws], real, real / bounds.n_eff, use, np.full(size, ""), is_lower_bound=True)


def _madgrav_masses(u: Points) -> tuple[Array, Array]:
    """Half are uniform in M1 from 10 to 120, and then in M2. Half are uniform in total mass and in M1 / M2."""
    is_heavy, first = np.divmod(2 * u["mass_1"], 1)
    primary, total = 10 + 110 * first, 150 + 250 * first
    lightest = np.maximum(primary / 6, 10)
    mass_2 = np.where(is_heavy, total / (2 + 3 * u["mass_2"]), lightest + (primary - lightest) * u["mass_2"])
    return np.where(is_heavy, total - mass_2, primary), mass_2


def _shares(counts: NetworkCounts, observing: list[str], chirp_mass: Array) -> Array:
    during = [found for network, found in counts.found.items() if set(observing) <= set(network.split("+"))]
    shares = np.sum(during, axis=0) / np.sum(list(counts.found.values()), axis=0)
    return shares[np.digitize(chirp_mass, counts.edges[1:-1])]
