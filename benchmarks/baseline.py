"""The yardstick: a network of the paper's shape in float64 under jax.jit. Its weights do not affect its speed."""

import time
from collections.abc import Callable
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np

ROWS = 10**5
_SIZES = (15, 192, 192, 192, 192, 1)


def median_seconds(work: Callable[[], object], repeats: int = 7) -> float:
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def baseline_seconds() -> float:
    """For ROWS rows whose features are ready."""
    rng = np.random.default_rng(0)
    with jax.enable_x64():
        layers = [(jnp.asarray(rng.normal(0, 0.1, shape)), jnp.zeros(shape[1])) for shape in pairwise(_SIZES)]
        features = jnp.asarray(rng.normal(size=(ROWS, _SIZES[0])))

        @jax.jit
        def network(x: jax.Array) -> jax.Array:
            for kernel, bias in layers[:-1]:
                x = jax.nn.leaky_relu(x @ kernel + bias, 1e-3)
            return 0.9411 * jax.nn.sigmoid(x @ layers[-1][0] + layers[-1][1])

        return median_seconds(lambda: network(features).block_until_ready())
