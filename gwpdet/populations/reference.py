"""The populations that Callister, Essick & Holz use, and those and the cosmology of the LVK's injections."""

from collections.abc import Mapping
from typing import Any

import numpy as np

INJECTION_COSMOLOGY = {"H0": 67.9, "Om0": 0.3065}

FIDUCIAL = {
    "alpha": -3.0,
    "mu_m": 35.0,
    "sigma_m": 5.0,
    "f_peak": 0.001,
    "m_low": 10.0,
    "delta_m_low": 1.0,
    "m_high": 80.0,
    "delta_m_high": 10.0,
    "beta_q": 2.0,
    "mu_chi": 0.0,
    "sigma_chi": 0.3,
    "f_iso": 0.5,
    "mu_u": 1.0,
    "sigma_u": 0.5,
    "kappa": 3.0,
}

# A family and its two numbers: the ends of a (log-)uniform prior, or the mean and width of a normal one.
PRIORS: Mapping[str, tuple[str, float, float]] = {
    "alpha": ("normal", -2, 3),
    "mu_m": ("uniform", 20, 50),
    "sigma_m": ("uniform", 2, 15),
    "f_peak": ("log_uniform", 1e-6, 1),
    "m_low": ("uniform", 5, 15),
    "delta_m_low": ("log_uniform", 0.1, 10),
    "m_high": ("uniform", 50, 100),
    "delta_m_high": ("log_uniform", 10**0.5, 10**1.5),
    "beta_q": ("normal", 0, 3),
    "mu_chi": ("uniform", 0, 1),
    "sigma_chi": ("log_uniform", 0.1, 1),
    "f_iso": ("uniform", 0, 1),
    "mu_u": ("uniform", -1, 1),
    "sigma_u": ("uniform", 0.15, 2.5),
    "kappa": ("normal", 0, 5),
}


def draw_from_priors(rng: np.random.Generator) -> dict[str, float]:
    families: dict[str, Any] = {
        "normal": rng.normal,
        "uniform": rng.uniform,
        "log_uniform": lambda low, high: low * (high / low) ** rng.random(),
    }
    return {name: float(families[family](a, b)) for name, (family, a, b) in PRIORS.items()}


def _power_laws(spins: tuple[float, float], kappa: float, z_max: float, **mass: Any) -> dict[str, Any]:
    return {
        "mass": {"model": "power_law", **mass},
        "spin": {"model": "uniform", "a1_max": spins[0], "a2_max": spins[1]},
        "tilt": {"model": "isotropic"},
        "redshift": {"model": "power_law", "kappa": kappa, "z_max": z_max},
    }


REFERENCE_POPULATIONS = {
    "injected_bbh": _power_laws((0.998, 0.998), 1, 1.9, alpha=-2.35, m1_min=2, m1_max=100, beta_q=1, m2_min=2),
    "astrophysical_bbh": _power_laws((0.998, 0.998), 4, 1.9, alpha=-3, m1_min=5, m1_max=100, beta_q=1, m2_min=2),
    "injected_nsbh": _power_laws(
        (0.998, 0.4), 0, 0.25, alpha=-2.35, m1_min=2.5, m1_max=60, beta_q=0, m2_min=1, m2_max=2.5
    ),
    "injected_bns": _power_laws(
        (0.4, 0.4), 0, 0.15, alpha=0, m1_min=1, m1_max=2.5, beta_q=0, m2_min=1, pairing="joint"
    ),
    # The law of the primary mass is reconstructed from published counts, and was not read from the LVK's release.
    "injected_o4": {
        "mass": {
            "model": "broken_power_law",
            "breaks": [1, 3, 8, 50, 200, 1000],
            "slopes": [0, -4, -1, -4, -1],
            "beta_q": 1,
            "m2_min": 1,
        },
        "spin": {"model": "truncated_normal", "mu_chi": 0, "sigma_chi": 0.5},
        "tilt": {"model": "isotropic_plus_power", "f_iso": 0.7, "power": 3},
        "redshift": {"model": "power_law", "kappa": 1, "z_max": 3},
    },
}
