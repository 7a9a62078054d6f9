"""The named populations: those of Callister, Essick & Holz (2024), the LVK's, and ones for injections and forecasts.

Each is written as a request would state it. Masses are in solar masses, in the source frame.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

INJECTION_COSMOLOGY = {"H0": 67.9, "Om0": 0.3065}  # that of the LVK's injections, with H0 in km s⁻¹ Mpc⁻¹

# An example of the fifteen hyperparameters of Callister, Essick & Holz's black hole population.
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

# Their priors on those hyperparameters. Each is a family and two numbers: the ends of a uniform or log-uniform prior,
# or the mean and width of a normal one.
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
    """Return one set of the fifteen hyperparameters, drawn from PRIORS.

    Args:
        rng: The source of the random numbers.
    """

    def log_uniform(low: float, high: float) -> float:
        return low * (high / low) ** rng.random()

    samplers: dict[str, Any] = {"normal": rng.normal, "uniform": rng.uniform, "log_uniform": log_uniform}
    hyperparameters = {}
    for name, (family, *arguments) in PRIORS.items():
        hyperparameters[name] = float(samplers[family](*arguments))
    return hyperparameters


def _power_law_population(
    *, mass: dict[str, Any], a1_max: float, a2_max: float, kappa: float, z_max: float
) -> dict[str, Any]:
    """Return a population with power laws in mass and redshift, and isotropic spins with uniform magnitudes."""
    return {
        "mass": {"model": "power_law", **mass},
        "spin": {"model": "uniform", "a1_max": a1_max, "a2_max": a2_max},
        "tilt": {"model": "isotropic"},
        "redshift": {"model": "power_law", "kappa": kappa, "z_max": z_max},
    }


# The populations that the LVK's injections were drawn from, and the astrophysical one of Callister, Essick & Holz.
_INJECTION_POPULATIONS: dict[str, dict[str, Any]] = {
    "injected_bbh": _power_law_population(
        mass={"alpha": -2.35, "m1_min": 2, "m1_max": 100, "beta_q": 1, "m2_min": 2},
        a1_max=0.998,
        a2_max=0.998,
        kappa=1,
        z_max=1.9,
    ),
    "astrophysical_bbh": _power_law_population(
        mass={"alpha": -3, "m1_min": 5, "m1_max": 100, "beta_q": 1, "m2_min": 2},
        a1_max=0.998,
        a2_max=0.998,
        kappa=4,
        z_max=1.9,
    ),
    "injected_nsbh": _power_law_population(
        mass={"alpha": -2.35, "m1_min": 2.5, "m1_max": 60, "beta_q": 0, "m2_min": 1, "m2_max": 2.5},
        a1_max=0.998,
        a2_max=0.4,
        kappa=0,
        z_max=0.25,
    ),
    "injected_bns": _power_law_population(
        mass={"alpha": 0, "m1_min": 1, "m1_max": 2.5, "beta_q": 0, "m2_min": 1, "pairing": "joint"},
        a1_max=0.4,
        a2_max=0.4,
        kappa=0,
        z_max=0.15,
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

# The default black hole populations of the LVK's catalogue papers. Each number is its own posterior's median, rounded,
# so together they are a typical population and not a sample of the fit.
CATALOGUE_POPULATIONS: dict[str, dict[str, Any]] = {
    # Power Law + Peak with the default spins: Abbott and others, Phys. Rev. X 13, 011048 (2023), arXiv:2111.03634.
    "gwtc3_bbh": {
        "mass": {
            "model": "gwtc3_power_law_peak",
            "alpha": 3.4,
            "beta": 1.08,
            "mmin": 5.08,
            "mmax": 86.85,
            "lam": 0.039,
            "mpp": 33.73,
            "sigpp": 3.56,
            "delta_m": 4.83,
        },
        "spin": {"model": "beta", "alpha_chi": 1.6, "beta_chi": 4.1},
        "tilt": {"model": "gwtc3_mixture", "xi_spin": 0.66, "sigma_spin": 1.5},
        "redshift": {"model": "power_law", "kappa": 2.9, "z_max": 2.3},
    },
    # Broken Power Law + 2 Peaks with Gaussian component spins: the LVK Collaboration, arXiv:2508.18083.
    # Its release is Zenodo record 16911563. The spins' medians are as other authors quote them.
    "gwtc4_bbh": {
        "mass": {
            "model": "gwtc4_broken_power_law_two_peaks",
            "alpha_1": 1.73,
            "alpha_2": 4.51,
            "break_mass": 35.6,
            "lam_0": 0.361,
            "lam_1": 0.586,
            "mpp_1": 9.76,
            "sigpp_1": 0.649,
            "mpp_2": 32.8,
            "sigpp_2": 3.92,
            "mlow_1": 5.06,
            "delta_m_1": 4.32,
            "mlow_2": 3.55,
            "delta_m_2": 4.91,
            "mmax": 300,
            "beta": 1.17,
        },
        "spin": {"model": "truncated_normal", "mu_chi": 0.085, "sigma_chi": 0.330},
        "tilt": {"model": "gwtc3_mixture", "xi_spin": 0.652, "sigma_spin": 1.222, "mu_spin": 0.426},
        "redshift": {"model": "power_law", "kappa": 3.2, "z_max": 1.9},
    },
    # The same models: the LVK Collaboration, arXiv:2605.27226, Zenodo record 20292639, as other authors quote them.
    "gwtc5_bbh": {
        "mass": {
            "model": "gwtc4_broken_power_law_two_peaks",
            "alpha_1": 1.4816,
            "alpha_2": 5.4187,
            "break_mass": 37.451,
            "lam_0": 0.4004,
            "lam_1": 0.5457,
            "mpp_1": 9.9109,
            "sigpp_1": 0.7841,
            "mpp_2": 32.3273,
            "sigpp_2": 5.7263,
            "mlow_1": 4.4856,
            "delta_m_1": 3.5302,
            "mlow_2": 3.4633,
            "delta_m_2": 4.8128,
            "mmax": 300,
            "beta": 1.0438,
        },
        "spin": {"model": "truncated_normal", "mu_chi": 0.0633, "sigma_chi": 0.3654},
        "tilt": {"model": "gwtc3_mixture", "xi_spin": 0.671, "sigma_spin": 1.11, "mu_spin": 0.319},
        "redshift": {"model": "power_law", "kappa": 2.5439, "z_max": 1.9},
    },
}

# The merger rate of each of those, in Gpc⁻³ yr⁻¹, and the redshift at which it holds.
CATALOGUE_RATES = {
    "gwtc3_bbh": {"value": 28.3, "redshift": 0.2},
    "gwtc4_bbh": {"value": 29, "redshift": 0.2},
    "gwtc5_bbh": {"value": 30, "redshift": 0.2},
}


def _broad_population(*, breaks: list[float], slopes: list[float]) -> dict[str, Any]:
    """Return a population with this broken power law in m1, and wide distributions of everything else."""
    return {
        "mass": {"model": "broken_power_law", "breaks": breaks, "slopes": slopes, "beta_q": 0.5, "m2_min": breaks[0]},
        "spin": {"model": "uniform"},
        "tilt": {"model": "isotropic"},
        "redshift": {"model": "power_law", "kappa": 2, "z_max": 3},
    }


# These are for injections that any other population can be reweighted from. Their detections spread over ln m1, and
# thin out towards both ends. As injections they go on to the end of the observing-run model's own redshifts.
BROAD_POPULATIONS = {
    "broad_bbh": _broad_population(breaks=[2, 8, 40, 300], slopes=[-1.5, -3, -2]),
    "broad": _broad_population(breaks=[1, 8, 40, 300], slopes=[-3, -3, -2]),
}


def _as_star_formation(rise: float) -> dict[str, Any]:
    """Return a rate that grows as (1 + z)^rise, and past z = 1.9 falls as Madau and Dickinson's star formation does."""
    fall = 2.9  # far past its peak, their rate goes as (1 + z)^(−2.9)
    return {"model": "madau_dickinson", "gamma": rise, "kappa": round(rise + fall, 4), "z_peak": 1.9, "z_max": 30}


# These are for detectors that see past the peak of star formation. The black holes have the masses and spins of the
# GWTC-5 fit, and its rise of the rate. Too few mergers with a neutron star are known for such a fit. So those have the
# masses and spins of the LVK's O3 injections, as Callister, Essick & Holz (2024) list them, and rise as star formation
# does.
FORECAST_POPULATIONS: dict[str, dict[str, Any]] = {
    "forecast_bbh": CATALOGUE_POPULATIONS["gwtc5_bbh"] | {"redshift": _as_star_formation(rise=2.5439)},
    "forecast_nsbh": _INJECTION_POPULATIONS["injected_nsbh"] | {"redshift": _as_star_formation(rise=2.7)},
    "forecast_bns": _INJECTION_POPULATIONS["injected_bns"] | {"redshift": _as_star_formation(rise=2.7)},
}

# The merger rate of each of those, in Gpc⁻³ yr⁻¹. The last two are the medians of `rate_estimate` in gwtc5, for the
# mergers of each kind in GWOSC's table that pass its thresholds. The NSBH are GW190917_114630, GW200115_042309 and
# GW230529_181500, and the BNS are GW170817 and GW190425.
FORECAST_RATES = {
    "forecast_bbh": CATALOGUE_RATES["gwtc5_bbh"],
    "forecast_nsbh": {"value": 19},
    "forecast_bns": {"value": 40},
}

# Every population that a request may name.
REFERENCE_POPULATIONS = _INJECTION_POPULATIONS | CATALOGUE_POPULATIONS | FORECAST_POPULATIONS | BROAD_POPULATIONS
