"""A population made of others."""

from collections.abc import Iterator
from functools import reduce
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field

from gwpdet.answers import Note
from gwpdet.arrays import LOG_ZERO, Array, Namespace, namespace_of
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.populations import distributions as d
from gwpdet.populations.parameters import Constraints, Number, Parameters
from gwpdet.populations.population import Population


class Component(Population):
    """One part of a mixture."""

    weight: Annotated[Number, Field(ge=0, le=1e30, description="Its share of the rate at z = 0, in any normalisation")]

    def constraints(self) -> Constraints:
        yield from super().constraints()
        xp = namespace_of(
            *(
                leaf
                for value in vars(self.redshift).values()
                for leaf in (value if isinstance(value, list) else [value])
            )
        )
        has_local_rate = self.redshift.log_rate(xp, xp.asarray(0.0)) > LOG_ZERO / 2
        yield has_local_rate, "a weight is a share of the rate at z = 0, so the rate must be positive there"


class Mixture(Parameters):
    """Subpopulations, each with its own masses, spins, redshifts and z_max."""

    mixture: Annotated[list[Component], Field(min_length=1, max_length=100)]

    def constraints(self) -> Constraints:
        yield sum(part.weight for part in self.mixture) > 1e-30, "some weight must be positive"

    def as_population(self) -> Self:
        return self

    @property
    def z_max(self) -> float:
        ends = [part.z_max for part in self.mixture]
        return max(ends) if namespace_of(*ends) is np else reduce(namespace_of(*ends).maximum, ends)

    @property
    def variables(self) -> set[str]:
        return set.intersection(*(part.variables for part in self.mixture))

    def components(self) -> Iterator[tuple[Any, Population]]:
        """Each part's share of the merger rate at z = 0."""
        total = sum(part.weight for part in self.mixture)
        return ((part.weight / total, part) for part in self.mixture)

    def notes(self) -> list[Note]:
        return [note for part in self.mixture for note in part.notes()]

    def log_density(self, xp: Namespace, cosmology: Cosmology, binaries: Binaries) -> Array:
        densities = (part.log_density(xp, cosmology, binaries) for part in self.mixture)
        return d.log_mixture(xp, *zip(merger_shares(xp, self, cosmology), densities, strict=True))


AnyPopulation = Population | Mixture


def merger_shares(xp: Namespace, population: AnyPopulation, cosmology: Cosmology) -> list[Array]:
    """Each part's share of all the mergers."""
    if isinstance(population, Population):
        return [1.0]
    pairs = [
        (share, part.redshift.distribution(xp, cosmology).log_norm - part.redshift.log_rate(xp, xp.asarray(0.0)))
        for share, part in population.components()
    ]
    log_total = d.log_mixture(xp, *pairs)
    return [share * xp.exp(xp.minimum(log_mergers - log_total, 60.0)) for share, log_mergers in pairs]
