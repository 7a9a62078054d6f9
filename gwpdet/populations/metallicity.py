"""The metallicities of the stars that formed at each redshift (Neijssel and others, MNRAS 490, 3740)."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from gwpdet.arrays import Array, Namespace
from gwpdet.populations import distributions as d
from gwpdet.populations.parameters import Constraints, Number, Parameters

MassFraction = Annotated[Number, Field(gt=0, le=1)]


class Metallicity(Parameters):
    """ln Z ~ N with width sigma, and Z has the mean `mean` × 10^(slope z). The simulation was log-uniform in Z."""

    mean: MassFraction
    slope: Annotated[Number, Field(ge=-5, le=5)]
    sigma: Annotated[Number, Field(ge=0.05, le=10)]
    sampled: Annotated[list[MassFraction], Field(min_length=2, max_length=2, description="The simulation's limits")]

    def constraints(self) -> Constraints:
        yield self.sampled[0] < self.sampled[1], "the sampled limits must increase"

    def log_median(self, z: Array) -> Array:
        return math.log(self.mean) + math.log(10) * self.slope * z - self.sigma**2 / 2

    def weight(self, xp: Namespace, log_metallicity: Array, log_median: Array) -> Array:
        """dP/d ln Z, over the density that the simulation drew from."""
        height = math.log(self.sampled[1] / self.sampled[0]) / (self.sigma * math.sqrt(2 * math.pi))
        return height * xp.exp(-xp.minimum(xp.square(log_metallicity - log_median) * (0.5 / self.sigma**2), 80))

    def share_sampled(self, z: Array) -> Array:
        return np.exp(d.log_normal_mass(np, self.log_median(z), self.sigma, *np.log(self.sampled)))
