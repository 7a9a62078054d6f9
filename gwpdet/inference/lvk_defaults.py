"""The default models of black hole mergers in the LVK's catalogue papers, with their priors.

The ranges are those that other authors state when they repeat the LVK's fits. See docs/inference.md.
"""

from typing import Any

import numpy as np

from gwpdet.arrays import Array
from gwpdet.inference.priors import PopulationPrior, Prior, Values

_LIGHTEST_BLACK_HOLE = 3.0  # solar masses; the LVK leaves events with a lighter body out of these fits


def _uniform(low: float, high: float) -> dict[str, list[float]]:
    return {"uniform": [low, high]}


class Gwtc3Default(PopulationPrior):
    """Power Law + Peak with the default spins, from Abbott and others, Phys. Rev. X 13, 011048 (2023).

    The spin magnitudes' prior is uniform in the mean and the variance of their beta distribution, wherever both of its
    shapes are above 1. So `spin.mean` and `spin.variance` are sampled, and the shapes follow from them.

    Args:
        cosmology: As a request states it. Its numbers may be priors.
    """

    lightest_body = _LIGHTEST_BLACK_HOLE

    def __init__(self, cosmology: Any) -> None:
        population = {
            "mass": {
                "model": "gwtc3_power_law_peak",
                "alpha": _uniform(-4, 12),
                "beta": _uniform(-2, 7),
                "mmin": _uniform(2, 10),
                "mmax": _uniform(30, 100),
                "lam": _uniform(0, 1),
                "mpp": _uniform(20, 50),
                "sigpp": _uniform(1, 10),
                "delta_m": _uniform(0, 10),
            },
            "spin": {"model": "beta"},
            "tilt": {"model": "gwtc3_mixture", "xi_spin": _uniform(0, 1), "sigma_spin": _uniform(0.1, 4)},
            "redshift": {"model": "power_law", "kappa": _uniform(-10, 10), "z_max": 2.3},
        }
        super().__init__(population, cosmology)
        self.priors |= {"spin.mean": Prior("uniform", 0, 1), "spin.variance": Prior("uniform", 0.005, 0.25)}
        self.population_names += ["spin.alpha_chi", "spin.beta_chi"]

    def values_at(self, points: Array) -> Values:
        """Return the sampled values at some `points` of the unit cube, and the beta distribution's shapes."""
        values = super().values_at(points)
        mean = values["spin.mean"]
        sum_of_shapes = mean * (1 - mean) / values["spin.variance"] - 1
        return values | {"spin.alpha_chi": mean * sum_of_shapes, "spin.beta_chi": (1 - mean) * sum_of_shapes}

    def allows(self, values: Values) -> Array:
        """Return where the `values` give a beta distribution that does not diverge at either end."""
        return (values["spin.alpha_chi"] > 1) & (values["spin.beta_chi"] > 1)


class Gwtc4Default(PopulationPrior):
    """Broken Power Law + 2 Peaks with Gaussian component spins, from the LVK Collaboration, arXiv:2508.18083.

    The three fractions of the masses have a Dirichlet(1, 1, 1) prior, and `mlow_2` is uniform from 3 to `mlow_1`.

    Args:
        cosmology: As a request states it. Its numbers may be priors.
    """

    lightest_body = _LIGHTEST_BLACK_HOLE
    _LOWEST_EDGE = 3.0  # solar masses
    _HIGHEST_EDGE = 10.0

    def __init__(self, cosmology: Any) -> None:
        population = {
            "mass": {
                "model": "gwtc4_broken_power_law_two_peaks",
                "alpha_1": _uniform(-4, 12),
                "alpha_2": _uniform(-4, 12),
                "break_mass": _uniform(20, 50),
                "lam_0": _uniform(0, 1),
                "lam_1": _uniform(0, 1),
                "mpp_1": _uniform(5, 20),
                "sigpp_1": _uniform(0, 10),
                "mpp_2": _uniform(25, 60),
                "sigpp_2": _uniform(0, 10),
                "mlow_1": _uniform(self._LOWEST_EDGE, self._HIGHEST_EDGE),
                "delta_m_1": _uniform(0, 10),
                "mlow_2": _uniform(self._LOWEST_EDGE, self._HIGHEST_EDGE),
                "delta_m_2": _uniform(0, 10),
                "mmax": 300,
                "beta": _uniform(-2, 7),
            },
            "spin": {"model": "truncated_normal", "mu_chi": _uniform(0, 1), "sigma_chi": _uniform(0.005, 1)},
            "tilt": {
                "model": "gwtc3_mixture",
                "xi_spin": _uniform(0, 1),
                "sigma_spin": _uniform(0.1, 4),
                "mu_spin": _uniform(-1, 1),
            },
            "redshift": {"model": "power_law", "kappa": _uniform(-10, 10), "z_max": 1.9},
        }
        super().__init__(population, cosmology)

    def values_at(self, points: Array) -> Values:
        """Return the values at some `points` of the unit cube, with the three whose priors depend on one another."""
        values = super().values_at(points)
        # The first fraction of a Dirichlet(1, 1, 1) has the density 2 (1 − x), and the second is uniform in the rest.
        lam_0 = 1 - np.sqrt(1 - values["mass.lam_0"])
        lam_1 = (1 - lam_0) * values["mass.lam_1"]
        way_up = (values["mass.mlow_2"] - self._LOWEST_EDGE) / (self._HIGHEST_EDGE - self._LOWEST_EDGE)
        mlow_2 = self._LOWEST_EDGE + way_up * (values["mass.mlow_1"] - self._LOWEST_EDGE)
        return values | {"mass.lam_0": lam_0, "mass.lam_1": lam_1, "mass.mlow_2": mlow_2}

    def description(self) -> dict[str, Any]:
        """Return each prior as a user would write it, or in words where it depends on another number."""
        fractions = "Dirichlet(1, 1, 1)"
        dependent = {"mass.lam_0": fractions, "mass.lam_1": fractions, "mass.mlow_2": "uniform from 3 to mlow_1"}
        return super().description() | dependent


LVK_DEFAULTS = {"gwtc3_default": Gwtc3Default, "gwtc4_default": Gwtc4Default}
