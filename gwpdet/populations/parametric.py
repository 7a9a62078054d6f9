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
from gwpdet.populations.bodies import Bodies
from gwpdet.populations.importance import Proposal
from gwpdet.populations.peaks import Peak, joint_peaks
from gwpdet.populations.points import Points
from gwpdet.populations.protocol import Cell, Distribution, Draws, Span
from gwpdet.populations.redshift import RedshiftModel
from gwpdet.populations.tilt import IsotropicTilt


@dataclass(frozen=True)
class Parametric(Distribution):
    """p(θ) = p(z) p(m1, q, spins | z)."""

    xp: Namespace
    cosmology: Cosmology
    bodies: Bodies
    redshift: RedshiftModel
    spins_were_given: bool = field(default=True, compare=False)

    @cached_property
    def _redshifts(self) -> d.Gridded:
        return self.redshift.distribution(self.xp, self.cosmology)

    def draw(self, u: Points, proposal: Proposal | None = None, cell: Cell | None = None) -> Draws:
        if cell is None:
            return self.bodies.draw(self.xp, self._redshifts, u, proposal(self._redshifts) if proposal else None)
        assert proposal, "cells are always importance sampled"
        redshifts = self.redshift.distribution(np, self.cosmology, cell.redshift)
        columns, weight = self.bodies.draw_in_cell(redshifts, u, proposal(redshifts), cell)
        return columns, weight * math.exp(redshifts.log_norm - self._redshifts.log_norm)

    def log_density(self, binaries: Binaries) -> Array:
        z = binaries.redshift
        of_redshift = d.inside(self.xp, z, 0, self.z_max, self.log_mergers_at(z) - self._redshifts.log_norm)
        return of_redshift + self.bodies.log_density(self.xp, binaries)

    @property
    def variables(self) -> set[str]:
        return {"redshift", *self.bodies.variables}

    @property
    def z_max(self) -> float:
        return self.redshift.z_max

    @property
    def end_is_assumed(self) -> bool:
        return self.redshift.end_is_assumed

    def peaks(self) -> list[Peak]:
        bodies = self.bodies
        mass = evolving.typical(self.xp, bodies.mass, self.z_max)
        spins = [] if bodies.spin.is_zero else [bodies.spin, bodies.tilt]
        return joint_peaks(mass.peaks(), *(model.peaks() for model in spins if not model.varying()))

    @property
    def has_isotropic_tilts(self) -> bool:
        return isinstance(self.bodies.tilt, IsotropicTilt) and not self.bodies.spin.sets_tilts

    def notes(self) -> list[Note]:
        models = (self.bodies.mass.evaluated_at({"redshift": 0.0}), self.bodies.spin, self.bodies.tilt, self.redshift)
        notes = [one for model in models for one in model.notes()]
        if not self.spins_were_given:
            notes.append(note("zero_spin_assumed", "The population has no spin model, so its spins are zero."))
        return notes

    def is_close_to(self, other: Distribution) -> bool:
        if not isinstance(other, Parametric):
            return False
        only_masses_differ = replace(self, bodies=replace(self.bodies, mass=other.bodies.mass)) == other
        return only_masses_differ and self.bodies.mass.is_close_to(other.bodies.mass)

    def mass_range(self) -> Span:
        mass = self.bodies.mass
        models = [mass.evaluated_at({"redshift": z}) for z in (0.0, self.z_max)] if mass.varying() else [mass]
        lightest, heaviest = zip(*(model.mass_range() for model in models), strict=True)
        return min(lightest), max(heaviest)

    def primary_cdf(self, mass_1: Array) -> Array:
        return sum(
            np.diff(self._redshifts.cdf(np.array(slab))) * evolving.in_slab(self.bodies.mass, *slab).primary_cdf(mass_1)
            for slab in self.redshift_slabs(0, self.z_max)
        )

    def redshift_slabs(self, low: float, high: float) -> list[Span]:
        return evolving.slabs(self.bodies.mass, self.z_max, low, high)

    def log_mergers_per_unit_rate(self, redshift: Array = 0.0, mass_1: Array = None) -> Array:
        # z_max limits the integral, and not the rate's definition, so `redshift` may lie beyond it.
        xp, mass = self.xp, self.bodies.mass
        log_rate = self.redshift.log_rate(xp, xp.asarray(redshift))
        if mass_1 is not None:
            log_rate += mass.evaluated_at({"redshift": redshift}).log_primary_density(xp, xp.asarray(mass_1))
        return self._redshifts.log_norm - log_rate

    def log_mergers_at(self, z: Array) -> Array:
        return self.redshift.log_mergers(self.xp, self.cosmology, z)
