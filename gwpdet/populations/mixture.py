"""A population that is a sum of others: `Mixture` as a request states it, and `Mixed` as its distribution."""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from gwpdet.answers import Note
from gwpdet.arrays import LOG_ZERO, Array, Namespace, namespace_of
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.populations.distributions import log_mixture
from gwpdet.populations.drawing.importance import Proposal
from gwpdet.populations.drawing.points import Points
from gwpdet.populations.parameters import Constraints, Number, Parameters
from gwpdet.populations.population import Population
from gwpdet.populations.protocol import Cell, Distribution, Span, WeightedColumns

# A part of weight zero could have any multiple of the mixture's mergers. The exponential of this is finite in float32.
_LARGEST_LOG_RATIO = 60.0


class Component(Population):
    """One subpopulation of a mixture, with its weight."""

    weight: Annotated[Number, Field(ge=0, le=1e30, description="Its share of the rate at z = 0, in any normalisation")]

    def constraints(self) -> Constraints:
        yield from super().constraints()
        redshift_numbers = []
        for value in vars(self.redshift).values():
            redshift_numbers += value if isinstance(value, list) else [value]
        xp = namespace_of(*redshift_numbers)
        has_local_rate = self.redshift.log_rate(xp, xp.asarray(0.0)) > LOG_ZERO / 2
        yield has_local_rate, "a weight is a share of the rate at z = 0, so the rate must be positive there"


class Mixture(Parameters):
    """A sum of subpopulations, each with its own masses, spins, redshifts and z_max."""

    mixture: Annotated[list[Component], Field(min_length=1, max_length=100)]

    def constraints(self) -> Constraints:
        total_weight = sum(component.weight for component in self.mixture)
        yield total_weight > 1e-30, "some weight must be positive"

    def build(self, xp: Namespace, cosmology: Cosmology) -> Distribution:
        """Return the distribution that the mixture describes.

        Args:
            xp: numpy or jax.numpy.
            cosmology: The cosmology that turns merger rates into mergers per unit redshift.
        """
        return Mixed([(share, component.build(xp, cosmology)) for share, component in self.components()])

    def components(self) -> Iterator[tuple[Any, Population]]:
        """Yield each subpopulation's share of the merger rate at z = 0, and the subpopulation."""
        total_weight = sum(component.weight for component in self.mixture)
        for component in self.mixture:
            yield component.weight / total_weight, component


AnyPopulation = Population | Mixture


class Mixed(Distribution):
    """A sum of distributions. Its methods are documented on `Distribution`.

    Each part has two shares, which differ if the parts evolve differently. The user gives its share of the merger rate
    at z = 0. Its share of the mergers at all redshifts follows from that, and is the one in `parts`.

    Args:
        by_local_rate: Each part's share of the merger rate at z = 0, and its distribution.
    """

    is_mixture = True

    def __init__(self, by_local_rate: Sequence[tuple[Array, Distribution]]) -> None:
        _, first_part = by_local_rate[0]
        self.xp = xp = first_part.xp
        self.cosmology = first_part.cosmology
        self._by_local_rate = by_local_rate

        # These are ln of the mergers per year for a local rate of 1 Gpc⁻³ yr⁻¹: of each part, and then of the whole.
        rate_shares = [rate_share for rate_share, _ in by_local_rate]
        log_mergers_by_part = [part.log_mergers_per_unit_rate() for _, part in by_local_rate]
        self._log_mergers = log_mixture(xp, *zip(rate_shares, log_mergers_by_part, strict=True))

        self._by_mergers = []
        for (rate_share, part), log_mergers in zip(by_local_rate, log_mergers_by_part, strict=True):
            log_ratio = xp.minimum(log_mergers - self._log_mergers, _LARGEST_LOG_RATIO)
            self._by_mergers.append((rate_share * xp.exp(log_ratio), part))

    @property
    def parts(self) -> Sequence[tuple[Array, Distribution]]:
        return self._by_mergers

    def draw(self, u: Points, proposal: Proposal | None = None, cell: Cell | None = None) -> WeightedColumns:
        """Return each part's draws in turn. Every part takes all the points, so a rare one is drawn as well as any."""
        columns_by_part = []
        weights_by_part = []
        for share, part in self.parts:
            columns, weight = part.draw(u, proposal, cell)
            columns_by_part.append(columns)
            # The caller takes the mean over the draws of all the parts, which divides by their number.
            weights_by_part.append(len(self.parts) * share * weight)
        names = list(columns_by_part[0])
        joined = {name: self.xp.concatenate([columns[name] for columns in columns_by_part]) for name in names}
        return joined, self.xp.concatenate(weights_by_part)

    def labels(self, u: Points) -> dict[str, Array]:
        draws_per_part = len(u["redshift"])
        return {"component": np.repeat(np.arange(len(self.parts)), draws_per_part)}

    def log_density(self, binaries: Binaries) -> Array:
        terms = [(share, part.log_density(binaries)) for share, part in self.parts]
        return log_mixture(self.xp, *terms)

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
        ranges = [part.mass_range() for _, part in self.parts]
        lightest = min(low for low, _ in ranges)
        heaviest = max(high for _, high in ranges)
        return lightest, heaviest

    def primary_cdf(self, mass_1: Array) -> Array:
        return sum(share * part.primary_cdf(mass_1) for share, part in self.parts)

    def log_mergers_per_unit_rate(self, redshift: Array = 0.0, mass_1: Array = None) -> Array:
        # For a local rate of 1, find the mixture's rate at this redshift and mass, and divide its mergers by that.
        terms = []
        for rate_share, part in self._by_local_rate:
            log_rate_over_local = part.log_mergers_per_unit_rate() - part.log_mergers_per_unit_rate(redshift, mass_1)
            terms.append((rate_share, log_rate_over_local))
        return self._log_mergers - log_mixture(self.xp, *terms)
