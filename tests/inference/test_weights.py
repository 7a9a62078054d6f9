"""The weights that turn each event's samples into its posterior under a population."""

import jax
import numpy as np
import pytest

from gwpdet.integrations.jax import HierarchicalLikelihood
from inference.small_fit import population


def test_the_weights_are_the_populations_density_over_the_prior(o3):
    """Only the primary mass differs between samples, and its prior is flat, so the weights have a closed form."""
    masses = [np.array([10.0, 20.0, 40.0, 100.0]), np.array([30.0, 60.0]), np.array([150.0])]
    events = [
        {"mass_1_source": m1, "mass_ratio": 0 * m1 + 0.9, "redshift": 0 * m1 + 0.3, "prior": 0 * m1 + 1}
        for m1 in masses
    ]
    likelihood = HierarchicalLikelihood(events, o3.injections(n_samples=2**10))
    weights = jax.jit(
        lambda alpha: likelihood.weights({part: population(alpha, 2.0)[part] for part in ("mass", "redshift")})
    )

    for row, m1 in zip(weights(-2.0)[:2], masses, strict=False):
        # p(q | m1) is 2 q m1² / (m1² − 5²), and the masses end at 80.
        density = (m1 < 80) * m1**-2 * m1**2 / (m1**2 - 25)
        assert row == pytest.approx(np.pad(density / density.sum(), (0, 4 - len(m1))), rel=1e-4)
    assert weights(-2.0)[2].tolist() == [0, 0, 0, 0]
    assert np.isnan(weights(500.0)).all()
