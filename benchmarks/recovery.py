"""Do fits to mock catalogues from /detections find the truth? Each detection's true values are its one sample.

With hundreds of events a posterior is nearly normal. A quadratic through ln L finds it, and importance sampling from
that normal gives its mean and width. The priors are flat.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

from gwpdet import Emulator
from gwpdet.integrations.jax import HierarchicalLikelihood, JaxEmulator
from harness import show

jax.config.update("jax_enable_x64", True)
CATALOGUES, EVENTS = 100, 300
TRUTH = {"H0": 70.0, "m1": 30.0, "sigma": 0.15, "kappa": 2.5, "mu_chi": 0.3, "sigma_chi": 0.2}
SCALES = np.array([10, 1, 0.005, 0.5, 0.02, 0.015])  # roughly the posteriors' widths
SELECTION = JaxEmulator("o4a", n_samples=1024)
NORMAL = stats.qmc.MultivariateNormalQMC(np.zeros(len(TRUTH)), rng=0).random(128)


def request(values: dict) -> dict:
    population = {
        "mass": {"model": "log_normal", "m1": values["m1"], "m2": 0.8 * values["m1"], "sigma": values["sigma"]},
        "spin": {"model": "truncated_normal", "mu_chi": values["mu_chi"], "sigma_chi": values["sigma_chi"]},
        "redshift": {"model": "power_law", "kappa": values["kappa"], "z_max": 3},
    }
    return {"population": population, "cosmology": {"H0": values["H0"], "Om0": 0.3}}


def catalogues() -> dict[str, np.ndarray]:
    """Each quantity by event, through all catalogues in turn."""
    found = Emulator("o4a").detections(**request(TRUTH), n_detections=CATALOGUES * EVENTS).binaries
    columns = {name: found[name] for name in ("mass_1_source", "redshift", "a_1", "a_2", "cos_tilt_1", "cos_tilt_2")}
    return columns | {"mass_ratio": found.mass_2_source / found.mass_1_source, "prior": np.ones(CATALOGUES * EVENTS)}


def normal_through(points: np.ndarray, log_values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and covariance of the best quadratic."""
    rows, columns = np.triu_indices(len(TRUTH))
    terms = np.column_stack([np.ones(len(points)), points, points[:, rows] * points[:, columns]])
    coefficients, curvature = np.linalg.lstsq(terms, log_values)[0], np.zeros((len(TRUTH), len(TRUTH)))
    curvature[rows, columns] = coefficients[1 + len(TRUTH) :]
    covariance = np.linalg.inv(-curvature - curvature.T)
    return covariance @ coefficients[1 : 1 + len(TRUTH)], covariance


def pulls(events: dict[str, np.ndarray]) -> np.ndarray:
    likelihood = HierarchicalLikelihood(events, SELECTION, samples_cosmology=request(TRUTH)["cosmology"])

    def log_likelihood(offsets: jax.Array) -> jax.Array:
        values = jnp.array(list(TRUTH.values())) + SCALES * offsets
        return likelihood(**request(dict(zip(TRUTH, values, strict=True)))).log_likelihood

    near = 0.2 * NORMAL
    mean, covariance = normal_through(near, np.asarray(jax.vmap(log_likelihood)(near)))
    points = mean + 1.1 * NORMAL @ np.linalg.cholesky(covariance).T
    weights = special.softmax(np.asarray(jax.vmap(log_likelihood)(points)) + np.square(NORMAL).sum(axis=1) / 2)
    mean = weights @ points
    return mean / np.sqrt(weights @ np.square(points - mean) / (1 - np.square(weights).sum()))


if __name__ == "__main__":
    columns = {name: column.reshape(CATALOGUES, EVENTS, 1) for name, column in catalogues().items()}
    found = np.array([pulls({name: column[n] for name, column in columns.items()}) for n in range(CATALOGUES)])
    print("| Parameter | Mean pull | Its spread |\n|---|---|---|")
    for name, own in zip(TRUTH, found.T, strict=True):
        show(f"`{name}`", f"{own.mean():+.2f} ± {own.std() / CATALOGUES**0.5:.2f}", f"{own.std():.2f}")
