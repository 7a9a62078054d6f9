"""One population for every model."""

from gwpdet.populations.gwpopulation_names import translate_population
from gwpdet.populations.reference import FIDUCIAL

PAPER_MASS = {name: FIDUCIAL[name] for name in list(FIDUCIAL)[:9]}
GWTC3 = {"alpha": 3.4, "beta": 1.1, "mmin": 5.1, "mmax": 87, "lam": 0.04, "mpp": 34, "sigpp": 3.6, "delta_m": 4.8}
GWTC4 = {
    "alpha_1": 1.7,
    "alpha_2": 4.5,
    "break_mass": 36,
    "lam_0": 0.4,
    "lam_1": 0.55,
    "mpp_1": 9.8,
    "sigpp_1": 0.7,
    "mpp_2": 33,
    "sigpp_2": 4,
    "mlow_1": 5.1,
    "delta_m_1": 4.3,
    "mlow_2": 3.5,
    "delta_m_2": 4.9,
    "mmax": 300,
    "beta": 1.2,
}
DIP_BREAK = {
    "A": 0.09,
    "A2": 0.83,
    "NSmin": 1.18,
    "NSmax": 4.09,
    "BHmin": 7.76,
    "BHmax": 152,
    "UPPERmin": 38.3,
    "UPPERmax": 66.6,
    "n0": 50,
    "n1": 50,
    "n2": 50,
    "n3": 30,
    "n4": 30,
    "n5": 10,
    "alpha_1": -4.5,
    "alpha_dip": -1.68,
    "alpha_2": -0.9,
    "mu1": 37.8,
    "sig1": 17.1,
    "mix1": 735,
    "mu2": 8.9,
    "sig2": 1.04,
    "mix2": 212,
    "mbreak": 5,
    "beta_pair_1": 0.96,
    "beta_pair_2": 2.16,
}
CHI_EFF = {"model": "gaussian_chi_eff", "mu_chi_eff": 0.06, "sigma_chi_eff": 0.12}
CHI_P = CHI_EFF | {"model": "gaussian_chi_eff_chi_p", "mu_chi_p": 0.2, "sigma_chi_p": 0.17, "spin_covariance": 0.4}
POWER_LAW = {"model": "power_law", "alpha": -2.35, "m1_min": 5, "m1_max": 80, "beta_q": 1, "m2_min": 3}
FALLING_MEAN = {"value": 0.2, "slope": -0.3, "of": "mass_ratio", "pivot": 1}
BASE = {
    "mass": POWER_LAW,
    "spin": {"model": "uniform", "a1_max": 0.9, "a2_max": 0.6},
    "tilt": {"model": "isotropic"},
    "redshift": {"model": "power_law", "kappa": 2, "z_max": 1.5},
}
PARTS = {
    "base": {},
    "paper_mass": {"mass": {"model": "tapered_power_law_peak", **PAPER_MASS}},
    "joint": {"mass": POWER_LAW | {"pairing": "joint", "m2_max": 30}},
    "gwtc3": {"mass": {"model": "gwtc3_power_law_peak", **GWTC3}},
    "gwtc4": {"mass": {"model": "gwtc4_broken_power_law_two_peaks", **GWTC4}},
    "log_normal": {"mass": {"model": "log_normal", "m1": 20, "m2": 25, "sigma": 0.3}},
    "tabulated_mass": {
        "mass": {"model": "tabulated", "m1": [5, 9, 30, 70], "density": [0, 9, 1, 0.2], "beta_q": 1, "m2_min": 4}
    },
    "broken": {
        "mass": {"model": "broken_power_law", "breaks": [3, 8, 50, 90], "slopes": [0, -2, -4], "beta_q": 1, "m2_min": 2}
    },
    "power_tilt": {"tilt": {"model": "isotropic_plus_power", "f_iso": 0.7, "power": 3}},
    "dip_break": {
        "mass": {"model": "power_law_dip_break", **DIP_BREAK},
        "spin": {"model": "truncated_normal", "mu_chi": 0.1, "sigma_chi": 0.35, "a_max_neutron_star": 0.4},
    },
    "evolving": {
        "mass": {"model": "gwtc3_power_law_peak", **GWTC3, "mpp": {"value": 30, "slope": 12, "of": "redshift"}}
    },
    "chi_eff": {"spin": CHI_EFF | {"mu_chi_eff": FALLING_MEAN}, "tilt": None},
    "chi_p": {"spin": CHI_P, "tilt": None},
    "zero": {"spin": {"model": "zero"}},
    "truncated_normal": {"spin": {"model": "truncated_normal", "mu_chi": 0.2, "sigma_chi": 0.25}},
    "beta": {"spin": {"model": "beta", "alpha_chi": 1.6, "beta_chi": 4.1, "amax": 0.9}},
    "correlated_spin": {"spin": {"model": "truncated_normal", "mu_chi": FALLING_MEAN, "sigma_chi": 0.1}},
    "aligned": {"tilt": {"model": "aligned"}},
    "normal_tilt": {"tilt": {"model": "isotropic_plus_normal", "f_iso": 0.3, "mu_u": 0.8, "sigma_u": 0.4}},
    "correlated_tilt": {
        "tilt": {
            "model": "isotropic_plus_normal",
            "f_iso": {"value": 0.1, "slope": 0.4, "of": "redshift"},
            "mu_u": 0.8,
            "sigma_u": {"value": 0.2, "slope": 0.01, "of": "mass_1_source"},
        }
    },
    "gwtc3_tilt": {"tilt": {"model": "gwtc3_mixture", "xi_spin": 0.7, "sigma_spin": 0.5}},
    "madau_dickinson": {
        "redshift": {"model": "madau_dickinson", "gamma": 2.7, "kappa": 5.6, "z_peak": 1.9, "z_max": 2.3}
    },
    "tabulated_redshift": {"redshift": {"model": "tabulated", "z": [0, 0.5, 1, 2], "rate": [2, 9, 5, 1], "z_max": 1.9}},
}
POPULATIONS = {name: {part: model for part, model in (BASE | parts).items() if model} for name, parts in PARTS.items()}


def from_gwpopulation(parameters, **models):
    """The population of a fit with gwpopulation's parameters: Power Law + Peak to z = 1.9, and any other `models`."""
    usual = {"mass": "gwtc3_power_law_peak", "spin": "uniform", "redshift": {"model": "power_law", "z_max": 1.9}}
    return translate_population(parameters, usual | models)
