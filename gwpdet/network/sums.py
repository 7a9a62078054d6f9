"""Several observing runs as one observation."""

import copy
from collections.abc import Hashable, Sequence
from functools import cached_property, reduce

from pydantic import Field

from gwpdet.answers import Answer, Note
from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.network.card import Card, Domain, GraphKind, checksum
from gwpdet.network.engine import ONNX_RUNTIME, Engine
from gwpdet.network.model import Model, run_together
from gwpdet.network.observation import Observation, Variant
from gwpdet.network.variants import check_variant, varied_identity


class SumCard(Card):
    """The card of a sum of runs. Its time is their total, and its domain is what they share.

    Each run's own card has its graphs, thresholds and scores.
    """

    name: str = Field(description="The name by which the sum is asked for")
    runs: list[str] = Field(description="The names of its runs")


class Sum(Observation):
    """Two or more runs, whose P is the mean of theirs, weighted by observing time.

    Args:
        name: The name by which the sum was asked for.
        runs: The runs, each as it is stored.
        notes: The notes that belong with every answer.
    """

    def __init__(self, name: str, runs: Sequence[Model], notes: Sequence[Note] = ()) -> None:
        self.card = _summed_card(name, [run.card for run in runs])
        self.notes = tuple(notes)
        self.means = _shared_means(runs)
        names_and_checksums = [[run.name, run.identity.sha256] for run in runs]
        self.identity = Answer(name=name, version=self.card.version, sha256=checksum(names_and_checksums))
        self._runs = tuple(runs)
        self._stored = self
        self._indices_by_family = _sort_into_families(runs)

    @property
    def runs(self) -> Sequence[Model]:
        """The single runs, in the order in which they were named."""
        return self._runs

    @cached_property
    def families(self) -> Sequence[Observation]:
        """The runs, gathered into parts that share a trunk, a domain and their rules for averaging over angles."""
        if len(self._indices_by_family) == 1:
            return (self,)
        families: list[Observation] = []
        for number, indices in enumerate(self._indices_by_family):
            runs = [self._runs[index] for index in indices]
            if len(runs) == 1:
                families.append(runs[0])
            elif self is self._stored:
                families.append(Sum(self.name, runs))
            else:
                # It must be a variant of the stored sum's family, so that the two share the tables that are cached.
                stored_family = self._stored.families[number]
                assert isinstance(stored_family, Sum)
                families.append(stored_family._with_runs(runs))
        return tuple(families)

    @property
    def stored(self) -> "Sum":
        """This sum with each run at its own threshold, and with no draw."""
        return self._stored

    def variant(self, wanted: Variant) -> "Sum":
        """Return this sum with the `wanted` options, and with a note on any runs that keep their own threshold."""
        if wanted == Variant():
            return self
        notes = check_variant(self.name, [run.card for run in self._runs], wanted)
        varied = self._with_runs([run.with_applicable_options(wanted) for run in self._runs])
        varied.notes = (*varied.notes, *notes)
        varied.identity = varied_identity(varied.identity, wanted)
        return varied

    def _with_runs(self, variants: Sequence[Model]) -> "Sum":
        """Return a copy of the stored sum, with these variants in place of its runs."""
        varied = copy.copy(self._stored)
        varied._runs = tuple(variants)
        varied.means = _shared_means(variants)
        vars(varied).pop("families", None)  # any that were cached hold the stored runs
        return varied

    def by_run(self, kind: GraphKind, binaries: Binaries, engine: Engine = ONNX_RUNTIME) -> Array:
        """Return one graph's P, of shape (runs, nodes, binaries). `Observation.by_run` describes the arguments."""
        if len(self._indices_by_family) == 1:
            return run_together(self._runs, kind, binaries, engine)
        by_index: dict[int, Array] = {}
        for indices in self._indices_by_family:
            runs = [self._runs[index] for index in indices]
            probabilities = run_together(runs, kind, binaries, engine)
            by_index.update(zip(indices, probabilities, strict=True))
        return engine.xp.stack([by_index[index] for index in range(len(self._runs))])


def _shared_means(runs: Sequence[Model]) -> frozenset[GraphKind]:
    """Return the averaging graphs that every run has."""
    return frozenset.intersection(*(run.means for run in runs))


def _sort_into_families(runs: Sequence[Model]) -> list[list[int]]:
    """Return the indices of the runs in each family, whose members can be evaluated together."""
    families: dict[Hashable, list[int]] = {}
    for index, run in enumerate(runs):
        trunk = run.trunk_checksum or index  # a run with no trunk is a family of its own
        averaging_rules = (run.tilt_rule, run.means, run.card.isotropic_region, run.card.declination_nodes)
        key = (trunk, averaging_rules, run.domain, run.card.draws)
        families.setdefault(key, []).append(index)
    return list(families.values())


def _summed_card(name: str, cards: Sequence[Card]) -> SumCard:
    """Return the card of the sum of the runs that have these cards."""
    run_names = [card.name for card in cards]
    total_time_yr = sum(card.observing_time_yr for card in cards)
    mean_ceiling = sum(card.ceiling * card.observing_time_yr for card in cards) / total_time_yr

    runs_by_threshold: dict[str, list[str]] = {}
    support = {}
    credit = []
    references = []
    for card in cards:
        runs_by_threshold.setdefault(card.threshold, []).append(card.name)
        for part_of_domain, text in card.support.items():
            support[f"{card.name}: {part_of_domain}"] = text
        credit += card.credit
        references += card.cite
    thresholds = [f"{text} ({', '.join(names)})" for text, names in runs_by_threshold.items()]

    return SumCard(
        name=name,
        runs=run_names,
        version="+".join(card.version for card in cards),
        run=f"The sum of {', '.join(run_names[:-1])} and {run_names[-1]}",
        threshold=". ".join(thresholds),
        observing_time_yr=total_time_yr,
        ceiling=min(mean_ceiling, 1.0),
        domain=reduce(Domain.within, (card.domain for card in cards)),
        support=support,
        credit=list(dict.fromkeys(credit)),
        cite=references,
        feature_set="+".join(dict.fromkeys(card.feature_set for card in cards)),
        draws=min(card.draws for card in cards),
        graphs={},
        # Angles are averaged one family at a time, and the runs of a family agree on these three.
        tilt_rule=cards[0].tilt_rule,
        isotropic_region=cards[0].isotropic_region,
        declination_nodes=cards[0].declination_nodes,
    )
