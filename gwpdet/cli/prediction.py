"""What `gwpdet efficiency` says of the detections that the samples of a fit predict."""

import numpy as np

from gwpdet.results import AnyEfficiency

_FEWEST_SAMPLES = 50  # A shorter list is a few populations to compare, and its range would mean nothing.
_TRIALS = 100_000
_LARGEST_POISSON_MEAN = 1e15  # NumPy can draw from none that is much larger.


def lines_on_a_prediction(answer: AnyEfficiency) -> list[str]:
    """Return sentences on the detections that the samples in an `answer` expect, or none if it has no samples."""
    results = answer.get("results", [])
    if len(results) < _FEWEST_SAMPLES or any(result.get("expected_detections") is None for result in results):
        return []
    expected = np.array([result.expected_detections for result in results])
    model_errors = np.array([result.model_error or 0.0 for result in results])

    rng = np.random.default_rng(0)
    rows = rng.integers(len(results), size=_TRIALS)
    means = expected[rows] * rng.lognormal(0, model_errors[rows])
    counts = rng.poisson(np.minimum(means, _LARGEST_POISSON_MEAN))

    low, median, high = np.quantile(expected, [0.05, 0.5, 0.95])
    fewest, most = np.quantile(counts, [0.05, 0.95])
    return [
        f"Over {len(results):,} samples, {answer.model.name} expects {median:,.1f} detections, "
        f"with a 90% interval of {low:,.1f} to {high:,.1f}.",
        f"With the model's error and the Poisson scatter, 90% of its counts lie from {fewest:,.0f} to {most:,.0f}.",
    ]
