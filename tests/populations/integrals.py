"""ξ by plain quadrature over the densities and /pdet. Nothing here draws from a population."""

from functools import cache
from itertools import pairwise

import astropy.cosmology
import numpy as np
from scipy.interpolate import RegularGridInterpolator

from gwpdet import Emulator
from gwpdet.populations.population import Population
from support import network_pdet

LOG_MASS, LOG_RATIO = np.linspace(np.log(0.02), np.log(1e5), 200), np.linspace(np.log(1e-3), 0, 36)


def redshift_rule(z_max, log_rate, universe=astropy.cosmology.Planck15):
    """Nodes, and the mergers that each stands for."""
    x, weights = np.polynomial.legendre.leggauss(96)
    z = z_max * ((x + 1) / 2) ** 3
    volume = 4 * np.pi * universe.differential_comoving_volume(z).to_value("Gpc3/sr")
    return z, weights * 1.5 * z_max * ((x + 1) / 2) ** 2 * volume * np.exp(log_rate(z)) / (1 + z)


@cache
def efficiency_by_masses(z_max, kappa=2.7):
    """ξ of o3 for one pair of masses with no spins, as a function of ln m1 and ln q."""
    z, mergers = redshift_rule(z_max, lambda z: kappa * np.log1p(z))
    log_mass, log_ratio, z = (axis.ravel() for axis in np.meshgrid(LOG_MASS, LOG_RATIO, z, indexing="ij"))
    p = network_pdet(Emulator(), np.exp(log_mass), np.exp(log_mass + log_ratio), z)
    table = np.log(p.reshape(len(LOG_MASS), len(LOG_RATIO), -1) @ mergers / mergers.sum() + 1e-30)
    fine = np.linspace(LOG_MASS[0], LOG_MASS[-1], 1200), np.linspace(LOG_RATIO[0], 0, 280)
    smooth = RegularGridInterpolator((LOG_MASS, LOG_RATIO), table, "cubic")(tuple(np.meshgrid(*fine, indexing="ij")))
    return RegularGridInterpolator(fine, smooth, bounds_error=False, fill_value=None)


def mass_integral(mass, z_max, edges, rows=3000):
    """∫ ξ(m1, q) p(m1, q) between each pair of edges in m1, by the midpoint rule; and the same of p alone."""
    model = Population.parse({"mass": mass, "redshift": {"model": "power_law", "kappa": 0}}).mass
    detected, mergers = [], []
    for low, high in pairwise(edges):
        m1 = low * (high / low) ** ((np.arange(rows) + 0.5) / rows)[:, None]
        lightest = next((mass[n] for n in ("m2_min", "mmin", "mlow_2") if n in mass), 2 if "m_low" in mass else 0.5)
        is_wide = mass["model"] == "log_normal"
        span = max(7, 7 * mass["sigma"]) if is_wide else np.log(np.maximum(m1 / lightest, 1))
        log_q = -span * (np.arange(400) + 0.5) / 400 + 0 * m1
        shares = np.exp(model.log_density(np, m1, np.exp(log_q)) + log_q) * m1 * span / 400 * np.log(high / low) / rows
        detected.append(np.sum(shares * np.exp(efficiency_by_masses(z_max)((np.log(m1) + 0 * log_q, log_q)))))
        mergers.append(shares.sum())
    return np.array(detected), np.array(mergers)
