"""`Gridded`, whose density is linear between nodes, against closed forms."""

import numpy as np
import pytest

from gwpdet.populations.distributions import Gridded


@pytest.mark.parametrize("count", [100, 20_000], ids=["searched", "looked up"])
def test_a_density_that_is_linear_has_exact_quantiles_on_any_nodes(count):
    """p(x) = 2x, on nodes that crowd at both ends, some of which coincide."""
    nodes = np.sort(np.concatenate([np.geomspace(1e-9, 1, 500), 1 - np.geomspace(1e-9, 0.5, 300), [0.5] * 3]))
    distribution = Gridded(np, nodes, np.log(nodes))
    x = np.concatenate([np.random.default_rng(0).random(count) ** 3 + 1e-6, nodes[200::8]]).clip(max=1)
    assert distribution.cdf(x) == pytest.approx(x**2, rel=1e-5, abs=0)
    assert distribution.quantile(x**2) == pytest.approx(x, rel=1e-5, abs=0)
    assert distribution.cdf(np.concatenate([x - 2, x + 1])) == pytest.approx(np.repeat([0, 1], len(x)))


def test_a_jagged_density_is_linear_between_its_nodes():
    nodes = np.geomspace(1, 1000, 900)
    density = np.random.default_rng(0).random(len(nodes))
    x = np.random.default_rng(1).uniform(1, 10, 5000) ** 3
    expected = np.interp(x, nodes, density) / np.trapezoid(density, nodes)
    assert Gridded(np, nodes, np.log(density)).density(x) == pytest.approx(expected, rel=1e-9)


def test_equal_parts_keep_their_shape_however_faint():
    """p(x) ∝ exp(−x), whose last part holds 10⁻⁴⁰ of it."""
    nodes = np.linspace(0, 100, 20_001)
    edges = nodes[::2000]
    equalised = Gridded(np, nodes, -nodes).with_equal_parts(edges)
    assert equalised.cdf(edges) == pytest.approx(np.linspace(0, 1, 11))
    medians = equalised.quantile(np.linspace(0.05, 0.95, 10))
    assert medians == pytest.approx(edges[:-1] - np.log((1 + np.exp(-10)) / 2), abs=1e-4)
