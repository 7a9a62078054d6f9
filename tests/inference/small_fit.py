"""A fit of two parameters to a mock catalogue, and the same posterior by brute force on a grid."""

import jax
import numpy as np
from scipy.special import logsumexp

from gwpdet.integrations.jax import HierarchicalLikelihood

TRUTH = {"alpha": -2.5, "kappa": 2.0}
RANGES = {"alpha": (-5, 0), "kappa": (-6, 10)}


def population(alpha, kappa):
    return {
        "mass": {"model": "power_law", "alpha": alpha, "m1_min": 6, "m1_max": 80, "beta_q": 1, "m2_min": 5},
        "spin": {"model": "uniform"},
        "redshift": {"model": "power_law", "kappa": kappa, "z_max": 2},
    }


WITH_PRIORS = population(*({"uniform": list(ends)} for ends in RANGES.values()))
AS_TOML = """
mass = { model = "power_law", alpha = { uniform = [-5, 0] }, m1_min = 6, m1_max = 80, beta_q = 1, m2_min = 5 }
spin = { model = "uniform" }
redshift = { model = "power_law", kappa = { uniform = [-6, 10] }, z_max = 2 }
"""


class Grid:
    """The posterior and the evidence by the midpoint rule, on injections of its own."""

    def __init__(self, events, emulator, nodes=40, **options):
        parents = [population(alpha, kappa) for alpha in (-3, -2) for kappa in (0, 4)]
        draws = emulator.injections(population=parents, n_samples=2**15, seed=5, **options)
        likelihood = HierarchicalLikelihood(events, draws)
        axes = [low + (high - low) * (np.arange(nodes) + 0.5) / nodes for low, high in RANGES.values()]
        self.points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        results = jax.lax.map(lambda point: likelihood(population=population(*point)), self.points)
        log_likelihoods = np.nan_to_num(np.asarray(results.log_likelihood, dtype=float), nan=-np.inf)
        self.log_evidence = logsumexp(log_likelihoods) - np.log(len(self.points))
        self.weights = np.exp(log_likelihoods - logsumexp(log_likelihoods))
        self.variances = np.asarray(results.variance)
        self.efficiencies = np.asarray(results.efficiency, dtype=float)
        self.means = self.weights @ self.points
        self.deviations = np.sqrt(self.weights @ (self.points - self.means) ** 2)


def moments(result):
    samples = np.column_stack([result.samples["mass.alpha"], result.samples["redshift.kappa"]])
    return samples.mean(axis=0), samples.std(axis=0)


def deviations_from(result, truth):
    """How many of its own deviations each parameter's median lies from the truth."""
    return {
        name: (np.median(result.samples[name]) - value) / result.samples[name].std() for name, value in truth.items()
    }
