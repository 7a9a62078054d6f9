"""The distribution of a population that is made of a mass, a spin, a tilt and a redshift model."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.arrays import Array, Namespace
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.populations import evolving
from gwpdet.populations.distributions import Gridded, zero_outside
from gwpdet.populations.drawing.importance import Proposal
from gwpdet.populations.drawing.parametric_draws import draws_in_cell, importance_draws, plain_draws
from gwpdet.populations.drawing.points import Points
from gwpdet.populations.joint_spins import JointSpins, joint_spins
from gwpdet.populations.mass import MassModel
from gwpdet.populations.parameters import Context
from gwpdet.populations.peaks import Peak, joint_peaks
from gwpdet.populations.protocol import Cell, Distribution, Span, WeightedColumns
from gwpdet.populations.redshift import RedshiftModel
from gwpdet.populations.spin import SpinModel
from gwpdet.populations.tilt import IsotropicTilt, TiltModel


@dataclass(frozen=True)
class Parametric(Distribution):
    """The probability density p(θ) = p(z) p(m1, q | z) p(spins | m1, q, z).

    `Population.build` makes one. Its methods are documented on `Distribution`.

    Args:
        xp: numpy or jax.numpy.
        cosmology: The cosmology that turns a merger rate into mergers per unit redshift.
        mass: The model of both masses.
        spin: The model of the spin magnitudes, which may set the tilts too.
        tilt: The model of the tilts.
        redshift: The model of the merger rate's evolution.
        spins_were_given: False if the spins are zero only because the user named no spin model.
    """

    xp: Namespace
    cosmology: Cosmology
    mass: MassModel
    spin: SpinModel
    tilt: TiltModel
    redshift: RedshiftModel
    spins_were_given: bool = field(default=True, compare=False)

    @property
    def spins(self) -> JointSpins:
        """The distribution of both bodies' magnitudes and tilts together."""
        return joint_spins(self.spin, self.tilt)

    @cached_property
    def _redshifts(self) -> Gridded:
        """The distribution of the mergers' redshifts. Its norm is the mergers per year, for a rate of ψ(z)."""
        return self.redshift.distribution(self.xp, self.cosmology)

    def draw(self, u: Points, proposal: Proposal | None = None, cell: Cell | None = None) -> WeightedColumns:
        if proposal is None:
            assert cell is None, "cells are always importance sampled"
            z = self._redshifts.quantile(u["redshift"])
            return plain_draws(self, z, u)
        if cell is None:
            return importance_draws(self, self._redshifts, u, proposal(self._redshifts))

        slab_redshifts = self.redshift.distribution(np, self.cosmology, cell.redshift)
        share_in_slab = math.exp(slab_redshifts.log_norm - self._redshifts.log_norm)
        columns, weight = draws_in_cell(self, slab_redshifts, u, proposal(slab_redshifts), cell)
        return columns, weight * share_in_slab

    def log_density(self, binaries: Binaries) -> Array:
        z = binaries.redshift
        context: Context = {"mass_1_source": binaries.mass_1_source, "mass_ratio": binaries.mass_ratio, "redshift": z}
        log_p_redshift = zero_outside(self.xp, z, 0, self.z_max, self.log_mergers_at(z) - self._redshifts.log_norm)
        log_p_masses = evolving.log_density(self.xp, self.mass, self.z_max, context)
        log_p_spins = self.spins.joint_log_density(self.xp, binaries, context)
        return log_p_redshift + (log_p_masses + log_p_spins)

    @property
    def variables(self) -> set[str]:
        variables = {"redshift", *self.spins.variables}
        if self.mass.has_density:
            variables |= {"mass_1_source", "mass_ratio"}
        return variables

    @property
    def z_max(self) -> float:
        return self.redshift.z_max

    @property
    def end_is_assumed(self) -> bool:
        return self.redshift.end_is_assumed

    @property
    def has_isotropic_tilts(self) -> bool:
        return isinstance(self.tilt, IsotropicTilt) and not self.spin.sets_tilts

    def peaks(self) -> list[Peak]:
        typical_mass = evolving.at_typical_redshift(self.xp, self.mass, self.z_max)
        peaks_by_model = [typical_mass.peaks()]
        if not self.spin.is_zero:
            # A model whose numbers vary from binary to binary has no peak at one place.
            peaks_by_model += [model.peaks() for model in (self.spin, self.tilt) if not model.varying_parameters()]
        return joint_peaks(*peaks_by_model)

    def notes(self) -> list[Note]:
        local_mass = self.mass.evaluated_at({"redshift": 0.0})
        notes = []
        for model in (local_mass, self.spin, self.tilt, self.redshift):
            notes += model.notes()
        if not self.spins_were_given:
            notes.append(note("zero_spin_assumed", "The population has no spin model, so its spins are zero."))
        return notes

    def is_close_to(self, other: Distribution) -> bool:
        if not isinstance(other, Parametric):
            return False
        only_masses_differ = replace(self, mass=other.mass) == other
        return only_masses_differ and self.mass.is_close_to(other.mass)

    def mass_range(self) -> Span:
        if not self.mass.varying_parameters():
            return self.mass.mass_range()
        # The model's numbers are linear in redshift, so their extremes lie at its two ends.
        nearest_low, nearest_high = self.mass.evaluated_at({"redshift": 0.0}).mass_range()
        farthest_low, farthest_high = self.mass.evaluated_at({"redshift": self.z_max}).mass_range()
        return min(nearest_low, farthest_low), max(nearest_high, farthest_high)

    def primary_cdf(self, mass_1: Array) -> Array:
        cdf = 0.0
        for low, high in self.redshift_slabs(0, self.z_max):
            share_in_slab = np.diff(self._redshifts.cdf(np.array([low, high])))
            mass_in_slab = evolving.in_slab(self.mass, low, high)
            cdf = cdf + share_in_slab * mass_in_slab.primary_cdf(mass_1)
        return cdf

    def redshift_slabs(self, low: float, high: float) -> list[Span]:
        return evolving.slabs(self.mass, self.z_max, low, high)

    def log_mergers_per_unit_rate(self, redshift: Array = 0.0, mass_1: Array = None) -> Array:
        # z_max limits the integral, and not the rate's definition, so `redshift` may lie beyond it.
        xp = self.xp
        log_rate = self.redshift.log_rate(xp, xp.asarray(redshift))
        if mass_1 is not None:
            mass_at_redshift = self.mass.evaluated_at({"redshift": redshift})
            log_rate += mass_at_redshift.log_primary_density(xp, xp.asarray(mass_1))
        return self._redshifts.log_norm - log_rate

    def log_mergers_at(self, z: Array) -> Array:
        return self.redshift.log_mergers(self.xp, self.cosmology, z)
