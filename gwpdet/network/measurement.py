"""What a card says of its detections: how loud they are at the threshold, and how well they are measured."""

from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from gwpdet.arrays import Array, Namespace
from gwpdet.schema import Schema

HIGHEST_MIN_SNR = 100  # the largest min_snr that a request may ask for
REFERENCE_SNR = 10  # the SNR at which a card gives its measurement errors

LightAndHeavy = Annotated[
    tuple[PositiveFloat, PositiveFloat],
    Field(description="The error for binaries far below the transition mass, and for those far above it"),
]


class SnrScale(Schema):
    """A table of the network SNR of a binary that just passes the model's own threshold, by chirp mass."""

    chirp_masses: tuple[PositiveFloat, ...] = Field(
        min_length=1, description="Increasing chirp masses, in solar masses in the detector frame"
    )
    snrs: tuple[PositiveFloat, ...] = Field(
        description="The SNR at each chirp mass. It is constant below the first and above the last"
    )
    source: str = Field(description="Where the numbers come from")

    @model_validator(mode="after")
    def _require_a_table(self) -> Self:
        """Raise an error unless the SNRs can be interpolated in chirp mass."""
        masses_increase = all(lighter < heavier for lighter, heavier in pairwise(self.chirp_masses))
        if len(self.snrs) != len(self.chirp_masses) or not masses_increase:
            raise ValueError("the chirp masses must increase, and each needs one of the snrs")
        return self

    def at(self, xp: Namespace, chirp_mass: Array) -> Array:
        """Return the SNR at the threshold, interpolated linearly in the logarithm of the chirp mass.

        Args:
            xp: `numpy` or `jax.numpy`.
            chirp_mass: Chirp masses, in solar masses in the detector frame.
        """
        return xp.interp(xp.log(chirp_mass), np.log(self.chirp_masses), np.array(self.snrs))


class MeasurementErrors(Schema):
    """The standard deviations of the noise in a detection's measured values, at an SNR of 10. They fall as 1 / SNR."""

    transition_mass: PositiveFloat = Field(
        description="The detector-frame chirp mass, in solar masses, at which errors are halfway from light to heavy"
    )
    log_chirp_mass: PositiveFloat = Field(
        description="The error in ln(chirp mass) for heavy binaries. For light ones, it goes as the mass squared"
    )
    log_mass_ratio: LightAndHeavy
    chi_eff: LightAndHeavy
    log_distance: LightAndHeavy
    source: str = Field(description="Where the numbers come from")
