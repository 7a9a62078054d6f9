"""What was observed: one run, a run with another threshold, range or length, or a sum of runs.

The rest of the package works with an `Observation`, and does not tell these apart.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gwpdet.answers import Answer, Note
from gwpdet.arrays import Array, could_be_any
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import cosmology_for
from gwpdet.network.card import Card, Domain, GraphKind, Region
from gwpdet.network.engine import ONNX_RUNTIME, Engine
from gwpdet.network.tilt_rule import TiltRule

# In solar masses, in the detector frame. The catalogues' template banks start at about 1 + 1.
LIGHTEST_SEARCHED_CHIRP_MASS = 0.85
# Two bodies of this mass have that chirp mass. So a binary that is below the bank has a body that is lighter.
_BODY_MASS_AT_THE_BANK_EDGE = 2**0.2 * LIGHTEST_SEARCHED_CHIRP_MASS
_MARGIN_FOR_ROUNDING = 1.000001  # keeps a binary that is moved to the bank's edge inside the bank
_FARTHEST_REAL_REDSHIFT = 3  # the domains of the runs up to O4 go no farther
_FARTHEST_SCALED_REDSHIFT = 100.0  # no population reaches farther, so a longer range moves no domain past this


@dataclass(frozen=True)
class Variant:
    """The options that choose among the versions of a model. None leaves the model as it is stored.

    Args:
        far_threshold: The false-alarm rate, per year, below which a candidate is a detection.
        snr_threshold: The network SNR above which it is one, in a run that is cut on SNR.
        model_draw: The number, from 1, of a plausible version of the model to use in place of its best fit.
        min_snr: The network SNR that a detection must reach, besides passing the threshold.
        range_scale: The factor on every luminosity distance that a single run reaches.
        observing_time_yr: The calendar time in years that replaces a single run's own.
    """

    far_threshold: float | None = None
    snr_threshold: float | None = None
    model_draw: int | None = None
    min_snr: float | None = None
    range_scale: float | None = None
    observing_time_yr: float | None = None


class Observation(ABC):
    """A span of observing time, with the probability P of detecting a merger that happens at a random moment in it.

    The P of a sum of runs is therefore the mean of its runs', weighted by their times.

    Attributes:
        card: The card as it is stored, whatever the variant. Use the properties below for the time and the domain.
        identity: The name, version, checksum and options by which an answer identifies its model.
        notes: The notes on the model that belong with every answer.
        means: The graphs that give an average over angles in one evaluation.
    """

    card: Card
    identity: Answer
    notes: Sequence[Note] = ()
    means: frozenset[GraphKind]

    @property
    def name(self) -> str:
        """The name by which the model is asked for, such as "o3" or "o3+o4a"."""
        return self.card.name

    @property
    def observing_time_yr(self) -> float:
        """The calendar time in years, downtime included."""
        return self.identity.get("observing_time_yr", self.card.observing_time_yr)

    @property
    def range_scale(self) -> float:
        """The factor on every luminosity distance that the stored model reaches."""
        return self.identity.get("range_scale", 1.0)

    @property
    def ceiling(self) -> float:
        """The P of an arbitrarily loud merger, which downtime keeps below 1."""
        return self.card.ceiling

    @property
    def domain(self) -> Domain:
        """The limits of the binaries that the model was trained on. A sum has the tightest of its runs' limits.

        A longer range moves the farthest redshift outwards. A shorter one leaves it, as P only falls with distance.
        """
        if self.range_scale > 1:
            return _extended(self.card.domain, self.range_scale)
        return self.card.domain

    @property
    def farthest_redshift(self) -> float:
        """The largest redshift in the domain of any run. For a sum, `domain.redshift_max` is the smallest instead."""
        return max(run.domain.redshift_max for run in self.runs)

    @property
    def tilt_rule(self) -> TiltRule:
        """The rule for how many nodes an average over tilts takes."""
        return self.card.tilt_rule

    @property
    def has_average(self) -> bool:
        """Whether a graph gives the average over orientation and sky in one evaluation."""
        return "averaged" in self.means

    @property
    def is_sum(self) -> bool:
        """Whether there is more than one run."""
        return len(self.runs) > 1

    @property
    def has_forecast(self) -> bool:
        """Whether some run is a forecast: it rests on no real injection, or is scaled to see farther than they do."""
        return self.range_scale > 1 or any(_is_forecast(run.card) for run in self.runs)

    @property
    def lightest_chirp_mass(self) -> float:
        """The detector-frame chirp mass, in solar masses, below which a single run's searches have no template.

        It is zero for a run that is cut on SNR, and for a model that was trained on bodies below a solar mass.
        """
        threshold_range = self.card.threshold_range
        is_a_search = threshold_range is not None and threshold_range.option == "far_threshold"
        if is_a_search and self.domain.mass_min >= 1:
            return LIGHTEST_SEARCHED_CHIRP_MASS
        return 0.0

    @property
    def alike_in_reach(self) -> Sequence["Observation"]:
        """The runs, gathered into parts that see about equally far, so that one set of draws serves each part."""
        if not self.is_sum:
            return (self,)
        domains = {run.domain for run in self.runs}
        if self.has_forecast or len(domains) > 1:
            return self.families
        return (self,)

    @property
    def time_shares(self) -> list[float]:
        """Each run's share of the observing time."""
        return [run.observing_time_yr / self.observing_time_yr for run in self.runs]

    @property
    @abstractmethod
    def runs(self) -> Sequence["Observation"]:
        """The single runs, in the order in which they were named."""

    @property
    @abstractmethod
    def families(self) -> Sequence["Observation"]:
        """The runs, gathered into parts whose members average over angles alike and can be evaluated together."""

    @property
    @abstractmethod
    def stored(self) -> "Observation":
        """This observation with none of the options of a `Variant`. All of its variants give one key for a cache."""

    @abstractmethod
    def variant(self, wanted: Variant) -> "Observation":
        """Return this observation with some options, or raise an error if it cannot honour one of them.

        Args:
            wanted: The options.
        """

    @abstractmethod
    def by_run(self, kind: GraphKind, binaries: Binaries, engine: Engine = ONNX_RUNTIME) -> Array:
        """Return one graph's P in each run.

        Args:
            kind: The graph.
            binaries: The binaries, with every angle that the graph needs. An angle of shape (nodes, 1) puts every
                binary at each of those values. The graph "draws" takes no such angle.
            engine: What runs the graphs.

        Returns:
            An array of shape (runs, nodes, binaries). In place of the nodes, the graph "draws" has the averaged P of
            the best fit and then of each draw.
        """

    def run(self, kind: GraphKind, binaries: Binaries, nodes: int = 1, engine: Engine = ONNX_RUNTIME) -> Array:
        """Return one graph's P over the whole observing time.

        Args:
            kind: The graph.
            binaries: The binaries, as `by_run` takes them.
            nodes: Not used. The shapes of the binaries' angles give the number of nodes.
            engine: What runs the graphs.

        Returns:
            A flat array, with every binary at the first node, then every binary at the second, and so on.
        """
        return self.mean_over_runs(self.by_run(kind, binaries, engine)).ravel()

    def mean_over_runs(self, by_run: Array) -> Array:
        """Return the mean of a quantity over the runs, weighted by their observing times.

        Args:
            by_run: The quantity in each run, as a list or along the first axis of an array.
        """
        if len(by_run) == 1:
            return by_run[0]
        return sum(share * values for share, values in zip(self.time_shares, by_run, strict=True))

    def contains(self, binaries: Binaries) -> Array:
        """Return which binaries lie in the domain of every run, as booleans of shape (binaries,).

        Args:
            binaries: The binaries.
        """
        if not self.is_sum:
            return self.domain.contains(binaries)
        first_domain, *other_domains = dict.fromkeys(run.domain for run in self.runs)  # each distinct one, once
        inside = first_domain.contains(binaries)
        for domain in other_domains:
            inside &= domain.contains(binaries)
        return inside

    def outside(self, binaries: Binaries) -> list[Array]:
        """Return which binaries lie outside each run's own domain, as one boolean array for each run.

        Args:
            binaries: The binaries.
        """
        distinct_domains = {run.domain for run in self.runs}
        by_domain = {domain: ~domain.contains(binaries) for domain in distinct_domains}
        return [by_domain[run.domain] for run in self.runs]

    def unsearched(self, binaries: Binaries) -> list[Array] | None:
        """Return which binaries are below each run's `lightest_chirp_mass`.

        Args:
            binaries: The binaries.

        Returns:
            One boolean array for each run, or None if it is known that no binary is so light, as is usual.
        """
        if not could_be_any(binaries.mass_2_detector < _BODY_MASS_AT_THE_BANK_EDGE):
            return None  # without the cost of working out the chirp masses
        chirp_mass = binaries.chirp_mass_detector
        by_run = [chirp_mass < run.lightest_chirp_mass for run in self.runs]
        if not any(could_be_any(is_too_light) for is_too_light in by_run):
            return None
        return by_run

    def raised_to_the_bank(self, binaries: Binaries) -> Binaries:
        """Return the binaries, with any that are below a single run's `lightest_chirp_mass` made just that heavy.

        Args:
            binaries: The binaries, as NumPy columns. Their mass ratios are kept.
        """
        factor = np.maximum(_MARGIN_FOR_ROUNDING * self.lightest_chirp_mass / binaries.chirp_mass_detector, 1)
        return binaries.replace(
            mass_1_detector=factor * binaries.mass_1_detector, mass_2_detector=factor * binaries.mass_2_detector
        )

    def unsupported(self, binaries: Binaries) -> list[Array]:
        """Return which binaries have masses at which no real injection supports each run's model.

        Args:
            binaries: The binaries, as NumPy columns.

        Returns:
            One boolean array for each run. It is all false if that run's card does not say where it is supported.
        """
        mass_1 = binaries.mass_1_source
        mass_2 = binaries.mass_2_source
        by_regions: dict[tuple[Region, ...] | None, Array] = {}  # runs often have the same regions
        by_run = []
        for run in self.runs:
            regions = run.card.supported
            if len(mass_1) == 1:  # plain numbers are ten times quicker than arrays of one
                by_run.append(np.array([_one_is_unsupported(regions, mass_1.item(), mass_2.item())]))
                continue
            if regions not in by_regions:
                by_regions[regions] = _are_unsupported(regions, mass_1, mass_2)
            by_run.append(by_regions[regions])
        return by_run


@lru_cache(maxsize=32)
def _extended(domain: Domain, range_scale: float) -> Domain:
    """Return a domain whose farthest luminosity distance, in Planck15, is `range_scale` times this one's."""
    cosmology = cosmology_for("Planck15")
    distance_gpc = range_scale * cosmology.luminosity_distance(np.array(float(domain.redshift_max)))
    redshift = min(round(float(cosmology.redshift(distance_gpc)), 1), _FARTHEST_SCALED_REDSHIFT)
    return domain.model_copy(update={"redshift_max": max(redshift, domain.redshift_max)})


def _is_forecast(card: Card) -> bool:
    """Return whether no real injection supports a run. If its card does not say, its depth in redshift decides."""
    if card.supported is None:
        return card.domain.redshift_max > _FARTHEST_REAL_REDSHIFT
    return not card.supported


def _one_is_unsupported(regions: tuple[Region, ...] | None, mass_1: float, mass_2: float) -> bool:
    """Return whether a card lists its supported regions, and one binary's source-frame masses are in none of them."""
    return regions is not None and not any(region.contains(mass_1, mass_2) for region in regions)


def _are_unsupported(regions: tuple[Region, ...] | None, mass_1: Array, mass_2: Array) -> Array:
    """Return what `_one_is_unsupported` does, for arrays of masses."""
    if regions is None:
        return np.zeros(len(mass_1), dtype=bool)
    is_supported = np.zeros(len(mass_1), dtype=bool)
    for region in reversed(regions):  # black holes come last in a card, and often account for every row
        if is_supported.all():
            break
        is_supported |= region.contains(mass_1, mass_2)
    return ~is_supported
