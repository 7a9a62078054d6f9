"""What `injections()` returns: the answer of /injections, with methods to reweight it and to write it."""

from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gwpdet.answers import warn_of
from gwpdet.arrays import Array, Namespace, is_tracer, namespace_of
from gwpdet.binaries.table import SPINS, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.errors import InvalidInputError
from gwpdet.injections.layouts import Layout, write_injections
from gwpdet.injections.resolution import (
    Doubt,
    effective_count,
    peaks_between_draws,
    peaks_of,
    refuse,
    too_few_draws,
)
from gwpdet.injections.rows import InjectionRows
from gwpdet.injections.samples import Samples
from gwpdet.populations.drawing.points import SCRAMBLES
from gwpdet.populations.protocol import STANDARD_VARIABLES, Distribution
from gwpdet.results import InjectionsAnswer

_LARGEST_UNCOVERED_SHARE = 0.01  # of ξ. A smaller one goes into the variance
# The weights can have a long tail, and scrambles that all missed it agree too well. So the variance allows for this
# many more draws as heavy as the heaviest. The number was set on random populations, against /efficiency.
_DRAWS_THAT_MAY_BE_MISSED = 4


class Reweighted(NamedTuple):
    """ξ of one population, from fixed draws or from fresh ones. JAX may be tracing any of its numbers.

    Args:
        efficiency: ξ, as far as the draws cover the population.
        variance: The Monte Carlo variance of ξ.
        effective_count: (Σ w)² / Σ w², over the draws' weights under this population.
        broad_share: The share of ξ that comes from broad draws.
        uncovered: Doubts that hold if the population leaves what the draws cover.
        unresolved: Doubts that hold if some part of the population lies between the draws.
        weights: The weight of each of a fixed set of `draws`, in any normalisation. None for fresh draws.
    """

    efficiency: Array
    variance: Array
    effective_count: Array
    broad_share: Array = 0.0
    uncovered: tuple[Doubt, ...] = ()
    unresolved: tuple[Doubt, ...] = ()
    weights: Array = None


class Injections(InjectionsAnswer):
    """Weighted draws that stand in for found injections. They are also a `selection` for HierarchicalLikelihood."""

    def efficiency(self, log_density_values: Array) -> tuple[Array, Array]:
        """Return ξ and its variance, from plain arithmetic on a NumPy or JAX array.

        The variance is from the scatter of the 16 scrambles, and is far less than independent rows would have. If too
        few of the draws count, that is an error, or NaN when the values are traced.

        Args:
            log_density_values: ln f at each of `binaries`, per unit of each of `variables`. It must be −inf wherever f
                is zero. Broad draws lie outside a Density's bounds too, so its function alone may not do.
        """
        xp = namespace_of(log_density_values)
        log_density = xp.asarray(log_density_values)
        self._require_usable(log_density)
        weights = xp.exp(log_density - np.log(self.prior))
        too_few = too_few_draws(effective_count(xp, weights), 1.0, "it")
        refuse([too_few])

        sum_by_scramble = xp.stack([weights[rows].sum() for rows in self._rows_by_scramble])
        nan_if_too_few = xp.where(too_few.holds, np.nan, 0.0)  # a traced doubt could not be refused above
        return self._efficiency_and_variance(xp, sum_by_scramble + nan_if_too_few, weights.max())

    def _require_usable(self, log_density: Array) -> None:
        """Raise an error unless there is a value for each binary, and none is NaN or +inf."""
        if log_density.shape != self.prior.shape:
            message = f"must have one value for each binary, of shape {self.prior.shape}, not {log_density.shape}"
            raise InvalidInputError(message, field="log_density_values")
        if is_tracer(log_density):
            return
        is_usable = np.asarray(log_density) < np.inf  # false for NaN too
        if not is_usable.all():
            row = int(np.flatnonzero(~is_usable)[0])
            binary = ", ".join(f"{name} = {self.binaries[name][row]:.6g}" for name in self.variables)
            raise InvalidInputError(f"is {log_density[row]} at {binary}", field="log_density_values", row=row)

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
        xp = population.xp
        self._require_reweightable_to(population)

        # The weights have a row for each scramble, and then one for any uncovered probes.
        weights_by_part = [(share, xp.exp(self._samples.log_weights(part))) for share, part in population.parts]
        all_weights = sum(share * part_weights for share, part_weights in weights_by_part)
        weights, probe_weights = xp.split(all_weights, [SCRAMBLES])

        efficiency, variance = self._efficiency_and_variance(xp, weights.sum(axis=1), weights.max())
        effective = effective_count(xp, weights)
        total_weight = xp.where(efficiency > 0, efficiency * self.total_generated, 1.0)
        broad_share = (weights * self._is_broad_by_scramble).sum() / total_weight

        missed = probe_weights.sum()  # the part of ξ that lies where there are no draws
        uncovered = Doubt(
            missed > _LARGEST_UNCOVERED_SHARE * efficiency, lambda: self._uncovered_message(missed, efficiency)
        )

        unresolved = []
        if population.is_mixture:
            for number, (share, part_weights) in enumerate(weights_by_part):
                part_effective = effective_count(xp, part_weights[:SCRAMBLES])
                unresolved.append(too_few_draws(part_effective, share, f"part {number} of the mixture"))
        else:
            unresolved.append(too_few_draws(effective, 1.0, "it"))
        peaks = peaks_of(population, can_scan=can_scan and not is_tracer(efficiency))
        draws_without_probes = self._samples.placed(population.cosmology)[: weights.size]
        unresolved += peaks_between_draws(xp, peaks, draws_without_probes, weights)

        return Reweighted(
            efficiency=efficiency,
            variance=variance + missed**2,
            effective_count=effective,
            broad_share=broad_share,
            uncovered=(uncovered,),
            unresolved=tuple(unresolved),
            weights=weights.ravel(),
        )

    def _require_reweightable_to(self, population: Distribution) -> None:
        """Raise an error if a population's cosmology or variables are not ones that these draws can serve."""
        if not population.cosmology.is_same_as(self._samples.made_with) and not self.is_broad.any():
            message = (
                "cannot differ from that of these injections, which have no broad draws. In another cosmology the "
                "population lies partly outside them. Leave broad_share at its default"
            )
            raise InvalidInputError(message, field="cosmology")
        self._samples.require_variables(population, "injections")

    def _uncovered_message(self, missed: Array, efficiency: Array) -> str:
        """Return the error message for a population whose ξ is `efficiency` within the draws, and `missed` outside."""
        missed_share = float(missed / (missed + efficiency))
        lightest, _ = self.ranges["mass_2_source"]
        _, heaviest = self.ranges["mass_1_source"]
        _, farthest = self.ranges["redshift"]
        return (
            f"about {missed_share:.0%} of its detections lie where the injections have no draws. They span masses of "
            f"{lightest:.3g} to {heaviest:.3g} solar, and redshifts to {farthest:.3g}. Keep the population inside "
            "them, or draw injections from it"
        )

    @property
    def varied_spins(self) -> set[str]:
        """The spin variables that were drawn, and so can be reweighted."""
        return set(SPINS) - set(self.fixed)

    @property
    def draws(self) -> Binaries:
        """The binaries that the `weights` of `reweighted_to` are for. Each scramble is padded with repeats."""
        return self._samples.binaries[: SCRAMBLES * self._samples.counts.max()]

    @cached_property
    def cosmology_tables(self) -> Cosmology:
        """The distances and volumes of its `cosmology`, in the form that a Density's function is given."""
        return InjectionRows(self).cosmology

    def _efficiency_and_variance(self, xp: Namespace, sum_by_scramble: Array, heaviest: Array) -> tuple[Array, Array]:
        """Return ξ and its variance, from each scramble's sum of weights and the `heaviest` single weight."""
        estimates = sum_by_scramble * (SCRAMBLES / self.total_generated)
        variance_of_the_mean = xp.var(estimates, ddof=1) / SCRAMBLES
        unseen_tail = _DRAWS_THAT_MAY_BE_MISSED * heaviest / self.total_generated
        return estimates.mean(), variance_of_the_mean + unseen_tail**2

    @cached_property
    def _rows_by_scramble(self) -> list[slice]:
        """Each scramble's rows. The scrambles differ in length, because undetectable draws were left out."""
        edges = np.searchsorted(self.scramble, np.arange(SCRAMBLES + 1)).tolist()
        return [slice(start, stop) for start, stop in pairwise(edges)]

    @cached_property
    def _samples(self) -> Samples:
        """The draws as one set of samples for each scramble, followed by a set of any uncovered probes."""
        columns = {name: self.binaries[name] for name in STANDARD_VARIABLES}
        columns["prior"] = InjectionRows(self).prior
        has_probes = len(self.uncovered["prior"]) > 0
        sets = {}
        for name, column in columns.items():
            sets[name] = [column[rows] for rows in self._rows_by_scramble]
            if has_probes:
                sets[name].append(self.uncovered[name])
        samples = Samples(sets, self.cosmology_tables)
        # A fixed spin's column may still vary, if it follows the binary's other variables.
        samples.varied_spins = self.varied_spins
        return samples

    @cached_property
    def _is_broad_by_scramble(self) -> Array:
        """`is_broad` by scramble and draw, with each scramble filled out to the length that `_samples` gives it."""
        longest = self._samples.counts.max()
        return np.array([np.resize(self.is_broad[rows], longest) for rows in self._rows_by_scramble])

    def __reduce__(self) -> tuple[type, tuple[dict]]:
        """Pickle or copy it without what is cached, as the copy has cosmology tables of its own."""
        return type(self), (dict(self),)
