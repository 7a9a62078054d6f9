"""A population made of others."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field

from gwpdet.answers import Note
from gwpdet.arrays import LOG_ZERO, Array, Namespace, namespace_of
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.populations import distributions as d
from gwpdet.populations.drawing.importance import Proposal
from gwpdet.populations.drawing.points import Points
from gwpdet.populations.parameters import Constraints, Number, Parameters
from gwpdet.populations.population import Population
from gwpdet.populations.protocol import Cell, Distribution, Draws, Span


class Component(Population):
    """One part of a mixture."""

    weight: Annotated[Number, Field(ge=0, le=1e30, description="Its share of the rate at z = 0, in any normalisation")]

    def constraints(self) -> Constraints:
        yield from super().constraints()
        values = vars(self.redshift).values()
        xp = namespace_of(*(leaf for value in values for leaf in (value if isinstance(value, list) else [value])))
        has_local_rate = self.redshift.log_rate(xp, xp.asarray(0.0)) > LOG_ZERO / 2
        yield has_local_rate, "a weight is a share of the rate at z = 0, so the rate must be positive there"


class Mixture(Parameters):
    """Subpopulations, each with its own masses, spins, redshifts and z_max."""

    mixture: Annotated[list[Component], Field(min_length=1, max_length=100)]

    def constraints(self) -> Constraints:
        yield sum(part.weight for part in self.mixture) > 1e-30, "some weight must be positive"

    def build(self, xp: Namespace, cosmology: Cosmology) -> Distribution:
        """The distribution that it describes, in a cosmology. `xp` is numpy or jax.numpy."""
        return Mixed([(share, part.build(xp, cosmology)) for share, part in self.components()])

    def as_population(self) -> Self:
        return self

    def components(self) -> Iterator[tuple[Any, Population]]:
        """Each part's share of the merger rate at z = 0."""
        total = sum(part.weight for part in self.mixture)
        return ((part.weight / total, part) for part in self.mixture)


AnyPopulation = Population | Mixture


class Mixed(Distribution):
    """Distributions added together, from each one's share of the merger rate at z = 0."""

    is_mixture = True

    def __init__(self, by_local_rate: Sequence[tuple[Array, Distribution]]) -> None:
        self._by_local_rate = by_local_rate
        self.xp, self.cosmology = xp, _ = by_local_rate[0][1].xp, by_local_rate[0][1].cosmology
        mergers = [(share, part.log_mergers_per_unit_rate()) for share, part in by_local_rate]
        self._log_mergers = d.log_mixture(xp, *mergers)
        self._parts = [
            (share * xp.exp(xp.minimum(own - self._log_mergers, 60.0)), part)
            for (share, own), (_, part) in zip(mergers, by_local_rate, strict=True)
        ]

    @property
    def parts(self) -> Sequence[tuple[Array, Distribution]]:
        return self._parts

    def draw(self, u: Points, proposal: Proposal | None = None, cell: Cell | None = None) -> Draws:
        """Each part takes all the points, in turn."""
        drawn = [part.draw(u, proposal, cell) for _, part in self.parts]
        columns = {name: self.xp.concatenate([own[name] for own, _ in drawn]) for name in drawn[0][0]}
        weights = [len(drawn) * share * weight for (share, _), (_, weight) in zip(self.parts, drawn, strict=True)]
        return columns, self.xp.concatenate(weights)

    def labels(self, u: Points) -> dict[str, Array]:
        return {"component": np.repeat(np.arange(len(self.parts)), len(u["redshift"]))}

    def log_density(self, binaries: Binaries) -> Array:
        return d.log_mixture(self.xp, *((share, part.log_density(binaries)) for share, part in self.parts))

    @property
    def variables(self) -> set[str]:
        return set.intersection(*(part.variables for _, part in self.parts))

    @property
    def z_max(self) -> float:
        ends = [part.z_max for _, part in self.parts]
        xp = namespace_of(*ends)
        return max(ends) if xp is np else reduce(xp.maximum, ends)

    def notes(self) -> list[Note]:
        return [note for _, part in self.parts for note in part.notes()]

    def mass_range(self) -> Span:
        lightest, heaviest = zip(*(part.mass_range() for _, part in self.parts), strict=True)
        return min(lightest), max(heaviest)

    def primary_cdf(self, mass_1: Array) -> Array:
        return sum(share * part.primary_cdf(mass_1) for share, part in self.parts)

    def log_mergers_per_unit_rate(self, redshift: Array = 0.0, mass_1: Array = None) -> Array:
        rates = (
            (share, part.log_mergers_per_unit_rate() - part.log_mergers_per_unit_rate(redshift, mass_1))
            for share, part in self._by_local_rate
        )
        return self._log_mergers - d.log_mixture(self.xp, *rates)
