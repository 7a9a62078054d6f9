"""A population of the mass, spin, tilt and redshift models."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.arrays import Array, Namespace
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.populations import distributions as d
from gwpdet.populations import evolving
from gwpdet.populations.drawing.importance import Proposal
from gwpdet.populations.drawing.parametric_draws import draws_in_cell, importance_draws, plain_draws
from gwpdet.populations.drawing.points import Points
from gwpdet.populations.joint_spins import JointSpins, joint_spins
from gwpdet.populations.mass import MassModel
from gwpdet.populations.parameters import Context
from gwpdet.populations.peaks import Peak, joint_peaks
from gwpdet.populations.protocol import Cell, Distribution, Draws, Span
from gwpdet.populations.redshift import RedshiftModel
from gwpdet.populations.spin import SpinModel
from gwpdet.populations.tilt import IsotropicTilt, TiltModel


@dataclass(frozen=True)
class Parametric(Distribution):
    """p(θ) = p(z) p(m1, q, spins | z)."""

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
    def _redshifts(self) -> d.Gridded:
        return self.redshift.distribution(self.xp, self.cosmology)

    def draw(self, u: Points, proposal: Proposal | None = None, cell: Cell | None = None) -> Draws:
        if proposal is None:
            assert cell is None, "cells are always importance sampled"
            return plain_draws(self, self._redshifts.quantile(u["redshift"]), u)
        if cell is None:
            return importance_draws(self, self._redshifts, u, proposal(self._redshifts))
        redshifts = self.redshift.distribution(np, self.cosmology, cell.redshift)
        columns, weight = draws_in_cell(self, redshifts, u, proposal(redshifts), cell)
        return columns, weight * math.exp(redshifts.log_norm - self._redshifts.log_norm)

    def log_density(self, binaries: Binaries) -> Array:
        z = binaries.redshift
        of_redshift = d.inside(self.xp, z, 0, self.z_max, self.log_mergers_at(z) - self._redshifts.log_norm)
        context: Context = {"mass_1_source": binaries.mass_1_source, "mass_ratio": binaries.mass_ratio, "redshift": z}
        of_masses = evolving.log_density(self.xp, self.mass, self.z_max, context)
        of_spins = self.spins.joint_log_density(self.xp, binaries, context)
        return of_redshift + (of_masses + of_spins)

    @property
    def variables(self) -> set[str]:
        of_masses = ("mass_1_source", "mass_ratio") if self.mass.has_density else ()
        return {"redshift", *of_masses, *self.spins.variables}

    @property
    def z_max(self) -> float:
        return self.redshift.z_max

    @property
    def end_is_assumed(self) -> bool:
        return self.redshift.end_is_assumed

    def peaks(self) -> list[Peak]:
        mass = evolving.typical(self.xp, self.mass, self.z_max)
        spins = [] if self.spin.is_zero else [self.spin, self.tilt]
        return joint_peaks(mass.peaks(), *(model.peaks() for model in spins if not model.varying()))

    @property
    def has_isotropic_tilts(self) -> bool:
        return isinstance(self.tilt, IsotropicTilt) and not self.spin.sets_tilts

    def notes(self) -> list[Note]:
        models = (self.mass.evaluated_at({"redshift": 0.0}), self.spin, self.tilt, self.redshift)
        notes = [one for model in models for one in model.notes()]
        if not self.spins_were_given:
            notes.append(note("zero_spin_assumed", "The population has no spin model, so its spins are zero."))
        return notes

    def is_close_to(self, other: Distribution) -> bool:
        if not isinstance(other, Parametric):
            return False
        only_masses_differ = replace(self, mass=other.mass) == other
        return only_masses_differ and self.mass.is_close_to(other.mass)

    def mass_range(self) -> Span:
        mass = self.mass
        models = [mass.evaluated_at({"redshift": z}) for z in (0.0, self.z_max)] if mass.varying() else [mass]
        lightest, heaviest = zip(*(model.mass_range() for model in models), strict=True)
        return min(lightest), max(heaviest)

    def primary_cdf(self, mass_1: Array) -> Array:
        return sum(
            np.diff(self._redshifts.cdf(np.array(slab))) * evolving.in_slab(self.mass, *slab).primary_cdf(mass_1)
            for slab in self.redshift_slabs(0, self.z_max)
        )

    def redshift_slabs(self, low: float, high: float) -> list[Span]:
        return evolving.slabs(self.mass, self.z_max, low, high)

    def log_mergers_per_unit_rate(self, redshift: Array = 0.0, mass_1: Array = None) -> Array:
        # z_max limits the integral, and not the rate's definition, so `redshift` may lie beyond it.
        xp, mass = self.xp, self.mass
        log_rate = self.redshift.log_rate(xp, xp.asarray(redshift))
        if mass_1 is not None:
            log_rate += mass.evaluated_at({"redshift": redshift}).log_primary_density(xp, xp.asarray(mass_1))
        return self._redshifts.log_norm - log_rate

    def log_mergers_at(self, z: Array) -> Array:
        return self.redshift.log_mergers(self.xp, self.cosmology, z)
