"""Which threshold a run's model takes, and how a change of it moves x = ln(reach / distance)."""

from dataclasses import dataclass

import numpy as np

from gwpdet.arrays import Array
from gwpdet.network.card import ThresholdRange
from gwpdet_training.injections.sources import Source, Target
from gwpdet_training.reach import correction
from gwpdet_training.recipe import Recipe
from gwpdet_training.simulation.detectors import Network
from gwpdet_training.simulation.search import pass_probability

SHIFT_PER_LOG_FAR = 0.018  # a tenfold stricter rate costs about a tenth of the volume; counts then set it
SHIFT_PER_LOG_SNR = -1.0  # the reach goes as one over the SNR that is needed
_USUAL_SNR_LIMITS, _FARTHEST_SNR_RATIO = (8, 12), 1.5
THRESHOLD_ROWS = [place for place, (control, _) in enumerate(correction.ROWS) if control.startswith("threshold")]


@dataclass(frozen=True)
class ThresholdLaw:
    range: ThresholdRange | None
    shift_per_log: float
    coefficients: Array  # the correction before any fit

    @property
    def fitted(self) -> Array:
        """Which coefficients evidence may move. How an SNR cut acts is known."""
        free = np.ones(correction.SHAPE)
        free[THRESHOLD_ROWS] = self.range is not None and self.range.option == "far_threshold"
        return free


def threshold_law(
    recipe: Recipe, detectors: Network, sources: list[Source], targets: list[Target], is_summed: bool
) -> ThresholdLaw:
    """`is_summed` says that a table of volumes covers the run."""
    is_fitted = bool(sources or recipe.has_binned_evidence or is_summed or any(target.trials for target in targets))
    by_snr = recipe.simulation.snr == "optimal" or (bool(sources) and all(s.whole.is_semianalytic for s in sources))
    if by_snr or not is_fitted:
        own = recipe.injections[0].snr_threshold if sources else recipe.simulation.snr_threshold
        return _snr_law(own, recipe.snr_threshold_max, detectors)
    own = recipe.injections[0].far_threshold if recipe.injections else 1.0
    measured = [far for counts in recipe.counts if counts.by == "far_threshold" for far in counts.edges]
    span = ThresholdRange(option="far_threshold", own=own, lowest=min([own, *measured]), highest=max([own, *measured]))
    return ThresholdLaw(span, SHIFT_PER_LOG_FAR, np.zeros(correction.SHAPE))


def _snr_law(own: float, highest: float | None, detectors: Network) -> ThresholdLaw:
    """The factor on distance that changes the simulated Euclidean volume as the new threshold does."""
    lowest, usual_highest = np.clip(_USUAL_SNR_LIMITS, own / _FARTHEST_SNR_RATIO, own * _FARTHEST_SNR_RATIO)
    highest = max(highest or usual_highest, own)
    span = ThresholdRange(option="snr_threshold", own=own, lowest=min(lowest, own), highest=highest)
    coefficients = np.zeros(correction.SHAPE)
    if detectors.settings.snr == "noisy":
        steps = np.array([-0.2, *np.linspace(0.2, max(np.log(highest / own), 0.2), 5)])
        shifts = [np.log(_volume(detectors, step) / _volume(detectors, 0)) / 3 for step in steps]
        curve, gain = np.polyfit(steps, np.log(-np.array(shifts) / steps), 1, w=np.abs(steps))
        coefficients[THRESHOLD_ROWS, 0] = gain, curve
    return ThresholdLaw(span, SHIFT_PER_LOG_SNR, coefficients)


def _volume(detectors: Network, log_threshold: float) -> float:
    threshold = detectors.settings.snr_threshold * np.exp(log_threshold)
    settings = detectors.settings.model_copy(update={"snr_threshold": threshold})
    log_snr = np.log(threshold) + np.linspace(-1, 3, 801)
    shares = np.bincount(detectors.used(detectors.observing).sum(axis=1), detectors.searched)
    # The network's reach goes roughly as the root of the number of detectors.
    passing = (s * n**1.5 * pass_probability(settings, log_snr, np.array(n)) for n, s in enumerate(shares) if n)
    return float(np.sum(sum(passing) * np.exp(-3 * log_snr)))
