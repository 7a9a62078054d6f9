"""Compare a model's sensitive volume with that of real injections: as a whole, in bins, and as the slope κ changes.

Each side is a set of weighted detections, whose weights add up to its volume. The model's side comes from its own draws
of the population, and not from the file's rows, because a file leaves out the injections that were too quiet to find.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from statistics import NormalDist
from typing import Self

import numpy as np

from gwpdet.answers import Answer
from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries, chirp_mass
from gwpdet.populations.drawing.points import sampling_error
from gwpdet.selection.model_error import scatter_above

AXES = ("chirp_mass_source", "mass_ratio", "chi_eff", "redshift")
FEWEST_EFFECTIVE_ROWS = 50  # With fewer, the rows' own scatter is no guide to their noise.

# The shares of the detections that lie below each inner edge. The tails, where a model fails first, get small bins.
_EDGE_SHARES = (0.02, 0.08, 0.2, 0.35, 0.5, 0.65, 0.8, 0.92, 0.98)
_MASS_RATIO_EDGE_SHARES = _EDGE_SHARES[:-2]  # Mass ratios pile up at 1, so they have no upper tail.
_KAPPA_CHANGES = (-2, -1, 0, 1, 2)
# The chance that a true model fails each of three tests: of the whole volume, of the slope with κ, and of the bins.
_FALSE_ALARM_CHANCE = 0.003
# The weights have a long tail. A bin that missed it is too low, and its rows scatter too little to show that. So the
# noise allows for this many more rows as heavy as the heaviest. With none, bins of few rows raise false alarms.
_ROWS_THAT_MAY_BE_MISSED = 2


class Ratio(Answer):
    """The model's volume over the file's. Each error is fractional, and is one standard deviation.

    Attributes:
        ratio: The model's volume over the file's.
        noise: The Monte Carlo error of the file's volume.
        error: That of the model's volume.
        model_error: The model's own stated error, or None if it has no draws.
        pull: ln `ratio`, over all three errors added in quadrature.
        effective_rows: (Σ w)² / Σ w² of the file's found rows.
    """

    ratio: float
    noise: float
    error: float
    model_error: float | None
    pull: float
    effective_rows: float


class BinRatio(Ratio):
    """The ratio in one bin, which goes from `low` to `high`. Half of its detections lie below its `median`."""

    low: float
    high: float
    median: float


class KappaRatio(Ratio):
    """The ratio once the population's merger rate is multiplied by (1 + z)^`kappa_change`."""

    kappa_change: float


class KappaSlope(Answer):
    """The `slope` d ln ratio / dκ, with its errors and pull as in a `Ratio`, and the `ratios` at some other κ."""

    slope: float
    noise: float
    error: float
    model_error: float | None
    pull: float
    ratios: list[KappaRatio]


class Comparison(Ratio):
    """The ratio of the whole volumes, and its parts.

    Attributes:
        bins: The ratio in each bin, for each of chirp_mass_source, mass_ratio, chi_eff and redshift.
        kappa: How the ratio changes with κ.
        agrees: Whether no figure is off by more than the file's noise and the model's stated error allow.
        agrees_within_noise: Whether that holds even if the model is allowed no error of its own.
        disagreements: A few words on each figure that is off.
    """

    bins: dict[str, list[BinRatio]]
    kappa: KappaSlope
    agrees: bool
    agrees_within_noise: bool
    disagreements: list[str]


@dataclass(frozen=True)
class Detections:
    """Weighted detections, which lie along the last axis of each array.

    Attributes:
        values: Each of the AXES, of shape (axes, detections).
        volumes: Each detection's part of the volume. A first axis, if there is one, holds several estimates of it.
    """

    values: Array
    volumes: Array

    @classmethod
    def of(cls, binaries: Binaries, volumes: Array) -> Self:
        """Return the detections that some `binaries` stand for, with these `volumes`."""
        chirp_mass_source = chirp_mass(binaries.mass_1_source, binaries.mass_2_source)
        return cls(np.array([chirp_mass_source, binaries.mass_ratio, binaries.chi_eff, binaries.redshift]), volumes)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the detections of all the `parts` together."""
        values = np.concatenate([part.values for part in parts], axis=-1)
        return cls(values, np.concatenate([part.volumes for part in parts], axis=-1))

    def along(self, axis: str) -> Array:
        """Return each detection's value on one `axis`."""
        return self.values[AXES.index(axis)]

    def within(self, axis: str, low: float, high: float) -> "Detections":
        """Return those from `low` up to `high` on one `axis`."""
        is_inside = (self.along(axis) >= low) & (self.along(axis) < high)
        return Detections(self.values[:, is_inside], self.volumes[..., is_inside])

    def with_kappa_changed(self, change: float) -> "Detections":
        """Return them for a merger rate that is multiplied by (1 + z)^`change`."""
        return Detections(self.values, self.volumes * (1 + self.along("redshift")) ** change)

    @property
    def total(self) -> Array:
        """The volume, or each estimate of it."""
        return self.volumes.sum(axis=-1)

    @property
    def effective_count(self) -> float:
        """(Σ w)² / Σ w², which is zero if there are none."""
        return float(self.total**2 / np.square(self.volumes).sum()) if self.total else 0.0

    @property
    def kappa_slope(self) -> Array:
        """d ln volume / dκ, which is the mean of ln(1 + z)."""
        return self.volumes @ np.log1p(self.along("redshift")) / self.total

    def quantiles(self, axis: str, shares: Sequence[float]) -> Array:
        """Return the values on one `axis` below which these `shares` of the volume lie."""
        return np.quantile(self.along(axis), shares, weights=self.volumes, method="inverted_cdf")


@dataclass(frozen=True)
class BothSides:
    """The detections of one population, according to a file and to a model.

    Attributes:
        real: The file's found rows.
        scrambles: The model's draws of the population, as several independent estimates of the whole.
        by_model_draw: A few typical ones, with the volumes of the best fit and then of each plausible version.
        least_model_error: The floor under the model's error, or None if the model has no plausible versions.
    """

    real: Detections
    scrambles: list[Detections]
    by_model_draw: Detections
    least_model_error: float | None

    @classmethod
    def joined(cls, runs: Sequence[Self]) -> Self:
        """Return the detections of several `runs` together."""
        floors = [run.least_model_error for run in runs if run.least_model_error is not None]
        by_scramble = zip(*(run.scrambles for run in runs), strict=True)
        return cls(
            real=Detections.joined([run.real for run in runs]),
            scrambles=[Detections.joined(parts) for parts in by_scramble],
            by_model_draw=Detections.joined([run.by_model_draw for run in runs]),
            least_model_error=min(floors) if len(floors) == len(runs) else None,
        )

    def map(self, change: Callable[[Detections], Detections]) -> "BothSides":
        """Return these with the same `change` made to each set of detections."""
        scrambles = [change(scramble) for scramble in self.scrambles]
        return BothSides(change(self.real), scrambles, change(self.by_model_draw), self.least_model_error)

    @property
    def modelled_volume(self) -> float:
        """The model's volume."""
        return float(np.mean([scramble.total for scramble in self.scrambles]))


def compare(sides: BothSides) -> Comparison:
    """Return how a model's volume compares with a file's.

    Args:
        sides: The detections according to each. The file's must count as FEWEST_EFFECTIVE_ROWS or more.
    """
    whole = _ratio(sides)
    bins = Answer({axis: _in_bins(sides, axis) for axis in AXES})
    kappa = _kappa_slope(sides)

    # Each test is a family of figures, by the words for them. Each figure has its offset from perfect agreement.
    of_bins = {}
    for axis, ratios in bins.items():
        for ratio in ratios:
            words = f"the ratio is {ratio.ratio:.3f} for {axis} from {ratio.low:g} to {ratio.high:g}"
            of_bins[words] = (np.log(ratio.ratio), ratio)
    tests: list[dict[str, tuple[float, Answer]]] = [
        {f"the whole ratio is {whole.ratio:.3f}": (np.log(whole.ratio), whole)},
        {f"ln ratio changes by {kappa.slope:+.4f} per unit of κ": (kappa.slope, kappa)},
        of_bins,
    ]

    disagreements = []
    agrees_within_noise = True
    for figures in tests:
        largest_pull = -NormalDist().inv_cdf(_FALSE_ALARM_CHANCE / 2 / len(figures))
        for words, (offset, figure) in figures.items():
            if abs(figure.pull) > largest_pull:
                disagreements.append(f"{words} ({figure.pull:+.1f} σ)")
            if abs(offset) > largest_pull * np.hypot(figure.noise, figure.error):
                agrees_within_noise = False
    return Comparison(
        whole,
        bins=bins,
        kappa=kappa,
        agrees=not disagreements,
        agrees_within_noise=agrees_within_noise,
        disagreements=disagreements,
    )


def _ratio(sides: BothSides) -> Ratio:
    # A model that detects nothing here must still give a finite ratio, and so a finite pull.
    by_scramble = np.array([scramble.total for scramble in sides.scrambles]) + 1e-12 * sides.real.total
    ratio = float(by_scramble.mean() / sides.real.total)
    effective_rows = sides.real.effective_count
    noise = _noise_of_sum(sides.real.volumes / sides.real.total)
    error = float(sampling_error(by_scramble) / by_scramble.mean())

    model_error = None
    best_fit, *by_draw = sides.by_model_draw.total
    if sides.least_model_error is not None and best_fit:
        model_error = float(scatter_above(np.array(by_draw) / best_fit, sides.least_model_error))
    pull = math.log(ratio) / math.hypot(noise, error, model_error or 0)
    return Ratio(
        ratio=ratio, noise=noise, error=error, model_error=model_error, pull=pull, effective_rows=effective_rows
    )


def _noise_of_sum(terms: Array) -> float:
    """Return the Monte Carlo error of a sum over found rows. So few are found that their number is Poisson's."""
    squares = np.square(terms)
    return math.sqrt(squares.sum() + _ROWS_THAT_MAY_BE_MISSED * squares.max())


def _in_bins(sides: BothSides, axis: str) -> list[BinRatio]:
    lowest, highest = sides.real.along(axis).min(), sides.real.along(axis).max()
    ratios = []
    for low, high in pairwise(_edges(sides, axis)):
        inside = sides.map(partial(Detections.within, axis=axis, low=low, high=high))
        (median,) = inside.real.quantiles(axis, [0.5])
        place = {"low": _rounded(max(low, lowest)), "high": _rounded(min(high, highest)), "median": _rounded(median)}
        ratios.append(BinRatio(place | _ratio(inside)))
    return ratios


def _edges(sides: BothSides, axis: str) -> list[float]:
    """Return edges that follow the model's detections, less any that would leave a bin with too few real rows."""
    edges = [-np.inf]
    shares = _MASS_RATIO_EDGE_SHARES if axis == "mass_ratio" else _EDGE_SHARES
    for quantile in Detections.joined(sides.scrambles).quantiles(axis, shares):
        edge = _rounded(quantile)
        below = sides.real.within(axis, edges[-1], edge)
        above = sides.real.within(axis, edge, np.inf)
        if min(below.effective_count, above.effective_count) >= FEWEST_EFFECTIVE_ROWS:
            edges.append(edge)
    return [*edges, np.inf]


def _rounded(value: float) -> float:
    """Return a value with three figures, and no more than three decimals."""
    return round(float(f"{value:.3g}"), 3)


def _kappa_slope(sides: BothSides) -> KappaSlope:
    real = sides.real
    by_scramble = np.array([scramble.kappa_slope for scramble in sides.scrambles])
    slope = float(by_scramble.mean() - real.kappa_slope)
    offsets = np.log1p(real.along("redshift")) - real.kappa_slope
    noise = _noise_of_sum(real.volumes * offsets / real.total)
    error = float(sampling_error(by_scramble))
    model_error = None if sides.least_model_error is None else float(np.std(sides.by_model_draw.kappa_slope[1:]))
    pull = slope / math.hypot(noise, error, model_error or 0)

    ratios = []
    for change in _KAPPA_CHANGES:
        changed = sides.map(partial(Detections.with_kappa_changed, change=change))
        ratios.append(KappaRatio({"kappa_change": change} | _ratio(changed)))
    return KappaSlope(slope=slope, noise=noise, error=error, model_error=model_error, pull=pull, ratios=ratios)
