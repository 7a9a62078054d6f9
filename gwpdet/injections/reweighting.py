"""What `injections()` returns: the answer of /injections, with methods to reweight it and to write it."""

from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gwpdet.answers import warn_of
from gwpdet.arrays import Array, Namespace, is_tracer, namespace_of
from gwpdet.binaries.table import SPINS
from gwpdet.cosmology import Cosmology
from gwpdet.errors import InvalidInputError
from gwpdet.injections.layouts import Draws, Layout, write_injections
from gwpdet.injections.resolution import (
    Doubt,
    effective_count,
    peaks_between_draws,
    peaks_of,
    refuse,
    too_few_draws,
)
from gwpdet.injections.samples import Samples
from gwpdet.populations.drawing.points import SCRAMBLES
from gwpdet.populations.protocol import VARIABLES, Distribution
from gwpdet.results import InjectionsAnswer

_LARGEST_UNCOVERED_SHARE = 0.01  # of ξ. A smaller one goes into the variance
# The weights can have a long tail, and scrambles that all missed it agree too well. So the variance allows for this
# many more draws as heavy as the heaviest. The number was set on random populations, against /efficiency.
_DRAWS_THAT_MAY_BE_MISSED = 4


class Reweighted(NamedTuple):
    """ξ from fixed draws or from fresh ones. Any of its numbers may be traced."""

    efficiency: Array  # NaN if the population leaves what the draws cover
    variance: Array
    effective_count: Array
    broad_share: Array = 0.0  # of the efficiency
    uncovered: tuple[Doubt, ...] = ()  # that the population leaves what the draws cover
    unresolved: tuple[Doubt, ...] = ()  # that some part of it lies between them


class Injections(InjectionsAnswer):
    """Weighted draws that stand in for found injections. They are also a `selection` for HierarchicalLikelihood."""

    def efficiency(self, log_density_values: Array) -> tuple[Array, Array]:
        """ξ and its variance, from plain arithmetic on a NumPy or JAX array.

        The variance is from the scatter of the 16 scrambles, and is far less than independent rows would have. If too
        few of the draws count, that is an error, or NaN when the values are traced.

        Args:
            log_density_values: ln f at each of `binaries`, per unit of each of `variables`. It must be −inf wherever f
                is zero. Broad draws lie outside a Density's bounds too, so its function alone may not do.
        """
        xp = namespace_of(log_density_values)
        values = xp.asarray(log_density_values)
        if values.shape != self.prior.shape:
            message = f"must have one value for each binary, of shape {self.prior.shape}, not {values.shape}"
            raise InvalidInputError(message, field="log_density_values")
        if not is_tracer(values) and (bad := np.flatnonzero(~(np.asarray(values) < np.inf))).size:
            where = ", ".join(f"{name} = {self.binaries[name][bad[0]]:.6g}" for name in self.variables)
            raise InvalidInputError(f"is {values[bad[0]]} at {where}", field="log_density_values", row=int(bad[0]))
        weights = xp.exp(values - np.log(self.prior))
        doubt = too_few_draws(effective_count(xp, weights), 1.0, "it")
        refuse([doubt])
        by_scramble = xp.stack([weights[rows].sum() for rows in self._scrambles])
        return self._from_sums(xp, by_scramble + xp.where(doubt.holds, np.nan, 0.0), weights.max())

    def write(self, path: str | Path, layout: Layout = "gwpopulation", *, spins: bool = True) -> None:
        """Write a file that another code reads as found injections. The notes become warnings.

        Args:
            path: Ends in .h5, or in .json for the layout "gwpopulation". It is written whole or not at all.
            layout: "gwpopulation", "lvk_gwtc4", "lvk_o3", "icarogw", "gwcosmo" or "chimera".
            spins: False writes a file for a fit that has no spin model, whose prior is in masses and distance alone.
        """
        warn_of(write_injections(self, Path(path), layout, spins=spins))

    def reweighted_to(self, population: Distribution, *, can_scan: bool = True) -> Reweighted:
        """Return ξ of a population, with any doubts about it, which the caller must act on.

        Args:
            population: It may have any cosmology, as the draws are held in the detector frame, where P is fixed.
            can_scan: Whether there is time to scan a Density's function for narrow peaks.
        """
        xp, (samples, is_broad) = population.xp, self._samples
        if not population.cosmology.is_same_as(samples.made_with) and not self.is_broad.any():
            message = (
                "cannot differ from that of these injections, which have no broad draws. In another cosmology the "
                "population lies partly outside them. Leave broad_share at its default"
            )
            raise InvalidInputError(message, field="cosmology")
        samples.require_variables(population, "injections")
        by_part = [(share, xp.exp(samples.log_weights(part))) for share, part in population.parts]
        weights, probes = xp.split(sum(share * part_weights for share, part_weights in by_part), [SCRAMBLES])
        effective = effective_count(xp, weights)
        efficiency, variance = self._from_sums(xp, weights.sum(axis=1), weights.max())
        broad_share = (weights * is_broad).sum() / xp.where(efficiency > 0, efficiency * self.total_generated, 1.0)

        missed = probes.sum()
        uncovered = Doubt(missed > _LARGEST_UNCOVERED_SHARE * efficiency, lambda: self._leaves_them(missed, efficiency))
        if population.is_mixture:
            unresolved = [
                too_few_draws(effective_count(xp, part_weights[:SCRAMBLES]), share, f"part {number} of the mixture")
                for number, (share, part_weights) in enumerate(by_part)
            ]
        else:
            unresolved = [too_few_draws(effective, 1.0, "it")]
        peaks = peaks_of(population, can_scan=can_scan and not is_tracer(efficiency))
        draws = samples.placed(population.cosmology)[: weights.size]
        unresolved += peaks_between_draws(xp, peaks, draws, weights)
        efficiency_if_covered = xp.where(uncovered.holds, np.nan, efficiency)
        return Reweighted(
            efficiency_if_covered, variance + missed**2, effective, broad_share, (uncovered,), tuple(unresolved)
        )

    def _leaves_them(self, missed: Array, efficiency: Array) -> str:
        lightest, heaviest = self.ranges["mass_2_source"][0], self.ranges["mass_1_source"][1]
        return (
            f"about {float(missed / (missed + efficiency)):.0%} of its detections lie where the injections have no "
            f"draws. They span masses of {lightest:.3g} to {heaviest:.3g} solar, and redshifts to "
            f"{self.ranges['redshift'][1]:.3g}. Keep the population inside them, or draw injections from it"
        )

    @property
    def varied_spins(self) -> set[str]:
        return set(SPINS) - set(self.fixed)

    @cached_property
    def cosmology_tables(self) -> Cosmology:
        """Its `cosmology`, as a Density's function is given it."""
        return Draws(self).cosmology

    def _from_sums(self, xp: Namespace, by_scramble: Array, heaviest: Array) -> tuple[Array, Array]:
        """Return ξ and its variance, from each scramble's sum of weights and the `heaviest` single weight."""
        estimates = by_scramble * (SCRAMBLES / self.total_generated)
        unseen = _DRAWS_THAT_MAY_BE_MISSED * heaviest / self.total_generated
        return estimates.mean(), xp.var(estimates, ddof=1) / SCRAMBLES + unseen**2

    @cached_property
    def _scrambles(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(np.searchsorted(self.scramble, np.arange(SCRAMBLES + 1)).tolist())]

    @cached_property
    def _samples(self) -> tuple[Samples, Array]:
        """A set for each scramble, and a last one of any uncovered probes; and which of the scrambles' are broad."""
        columns = {name: self.binaries[name] for name in VARIABLES} | {"prior": Draws(self).prior}
        sets = {name: [column[rows] for rows in self._scrambles] for name, column in columns.items()}
        if len(self.uncovered["prior"]):
            sets = {name: [*by_scramble, self.uncovered[name]] for name, by_scramble in sets.items()}
        samples = Samples(sets, self.cosmology_tables)
        samples.varied_spins = self.varied_spins
        return samples, np.array([np.resize(self.is_broad[rows], samples.counts.max()) for rows in self._scrambles])

    def __reduce__(self) -> tuple[type, tuple[dict]]:
        """Without what is cached, as a copy has cosmology tables of its own."""
        return type(self), (dict(self),)
