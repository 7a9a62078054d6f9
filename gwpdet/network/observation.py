"""What was observed: one run, a run at another threshold, or a sum of runs. Everything above sees only this."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gwpdet.answers import Answer, Note
from gwpdet.arrays import Array, could_be_any
from gwpdet.binaries.table import Binaries
from gwpdet.network.card import Card, Domain, GraphKind
from gwpdet.network.engine import ONNX_RUNTIME, Engine
from gwpdet.network.tilt_rule import TiltRule

# In solar masses, in the detector frame. The catalogues' template banks start at about 1 + 1.
LIGHTEST_SEARCHED_CHIRP_MASS = 0.85
_EQUAL_MASSES_PER_CHIRP_MASS = 2**0.2
_FARTHEST_REAL_REDSHIFT = 3


@dataclass(frozen=True)
class Variant:
    """The options that choose among the versions of a model."""

    far_threshold: float | None = None
    snr_threshold: float | None = None
    model_draw: int | None = None
    min_snr: float | None = None


class Observation(ABC):
    """P is for a merger at a random time within `observing_time_yr`, so a sum's is its runs' mean, weighted by time."""

    card: Card  # as stored, whatever the variant
    identity: Answer
    notes: Sequence[Note] = ()  # that belong with every answer
    means: frozenset[GraphKind]  # which averages over angles cost one evaluation

    @property
    def name(self) -> str:
        return self.card.name

    @property
    def observing_time_yr(self) -> float:
        return self.card.observing_time_yr

    @property
    def ceiling(self) -> float:
        return self.card.ceiling

    @property
    def domain(self) -> Domain:
        return self.card.domain

    @property
    def tilt_rule(self) -> TiltRule:
        return self.card.tilt_rule

    @property
    def has_average(self) -> bool:
        return "averaged" in self.means

    @property
    def is_sum(self) -> bool:
        return len(self.runs) > 1

    @property
    def has_forecast(self) -> bool:
        """Whether some run rests on no real injection. If its card does not say, one that sees farther than O4 does."""
        return any(
            run.domain.redshift_max > _FARTHEST_REAL_REDSHIFT if run.card.supported is None else not run.card.supported
            for run in self.runs
        )

    @property
    def lightest_chirp_mass(self) -> float:
        """For one run: the detector-frame chirp mass, in solar masses, below which its searches have no template.

        It is zero for a run that is cut on SNR, and for a model that was trained on bodies below a solar mass.
        """
        span = self.card.threshold_range
        is_a_search = span is not None and span.option == "far_threshold"
        return LIGHTEST_SEARCHED_CHIRP_MASS if is_a_search and self.domain.mass_min >= 1 else 0.0

    @property
    def alike_in_reach(self) -> Sequence["Observation"]:
        """The runs, gathered into parts that see about equally far, so that one set of draws serves each part."""
        is_mixed = self.is_sum and (self.has_forecast or len({run.domain for run in self.runs}) > 1)
        return self.families if is_mixed else (self,)

    @property
    def time_shares(self) -> list[float]:
        return [run.observing_time_yr / self.observing_time_yr for run in self.runs]

    @property
    @abstractmethod
    def runs(self) -> Sequence["Observation"]:
        """The single runs, in order."""

    @property
    @abstractmethod
    def families(self) -> Sequence["Observation"]:
        """The runs, gathered into parts that each average over angles by one rule."""

    @property
    @abstractmethod
    def stored(self) -> "Observation":
        """The same at its own threshold and with no draw: one object for all the variants, so it can key a cache."""

    @abstractmethod
    def variant(self, wanted: Variant) -> "Observation": ...

    @abstractmethod
    def by_run(self, kind: GraphKind, binaries: Binaries, engine: Engine = ONNX_RUNTIME) -> Array:
        """One graph's answers, of shape (runs, nodes, binaries). The binaries have every angle that the graph needs.

        An angle of shape (nodes, 1) puts every binary at each of those values. The graph "draws" takes no such
        angle, and has the averaged P of the best fit and of each draw in place of the nodes.
        """

    def run(self, kind: GraphKind, binaries: Binaries, nodes: int = 1, engine: Engine = ONNX_RUNTIME) -> Array:
        """P, flat, by node and then by binary."""
        return self.mean_over_runs(self.by_run(kind, binaries, engine)).ravel()

    def mean_over_runs(self, by_run: Array) -> Array:
        if len(by_run) == 1:
            return by_run[0]
        return sum(share * values for share, values in zip(self.time_shares, by_run, strict=True))

    def contains(self, binaries: Binaries) -> Array:
        first, *others = dict.fromkeys(run.domain for run in self.runs) if self.is_sum else [self.domain]
        inside = first.contains(binaries)
        for domain in others:
            inside &= domain.contains(binaries)
        return inside

    def outside(self, binaries: Binaries) -> list[Array]:
        """For each run, which binaries lie outside its own domain."""
        by_domain = {domain: ~domain.contains(binaries) for domain in {run.domain for run in self.runs}}
        return [by_domain[run.domain] for run in self.runs]

    def unsearched(self, binaries: Binaries) -> list[Array] | None:
        """For each run, which binaries are below its `lightest_chirp_mass`. None if none are, as is usual."""
        lightest_body = _EQUAL_MASSES_PER_CHIRP_MASS * LIGHTEST_SEARCHED_CHIRP_MASS
        if not could_be_any(binaries.mass_2_detector < lightest_body):
            return None
        chirp_mass = binaries.chirp_mass_detector
        by_run = [chirp_mass < run.lightest_chirp_mass for run in self.runs]
        return by_run if any(map(could_be_any, by_run)) else None

    def raised_to_the_bank(self, binaries: Binaries) -> Binaries:
        """For one run: the `binaries`, with each one that is below its `lightest_chirp_mass` made just that heavy."""
        factor = np.maximum(1.000001 * self.lightest_chirp_mass / binaries.chirp_mass_detector, 1)
        return binaries.replace(
            mass_1_detector=factor * binaries.mass_1_detector, mass_2_detector=factor * binaries.mass_2_detector
        )

    def unsupported(self, binaries: Binaries) -> list[Array]:
        """For each run, which binaries lie where no real injection supports it. None do if its card does not say."""
        mass_1, mass_2 = binaries.mass_1_source, binaries.mass_2_source
        if len(mass_1) == 1:  # plain numbers are ten times quicker than arrays of one
            one, two = mass_1.item(), mass_2.item()
            said = (run.card.supported for run in self.runs)
            return [np.array([areas is not None and not any(r.contains(one, two) for r in areas)]) for areas in said]
        known: dict[Any, Array] = {}
        for run in self.runs:
            if (regions := run.card.supported) not in known:
                supported = (mass_1 < 0) | (regions is None)
                for region in reversed(regions or ()):  # black holes come last, and often settle it
                    if not supported.all():
                        supported |= region.contains(mass_1, mass_2)
                known[regions] = ~supported
        return [known[run.card.supported] for run in self.runs]
