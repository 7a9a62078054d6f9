"""The injections' columns, and their prior, in each set of variables that another code works in.

With p the prior in (m1, q, z, a_1, a_2, cos θ1, cos θ2) and source-frame masses:

    p_cartesian = p / (m1 (2π a_1²) (2π a_2²))    in (m1, m2, z, six Cartesian spins)
    p_detector  = p / (m1 (1 + z)² dD_L/dz)       in detector-frame m1 and m2, D_L, and the four spin variables
    p_no_spins  = 4 p_detector                    for uniform, isotropic spins, whose density is 1/4

A file for a fit with no spin model has no spin columns, and has their density divided out of its prior in the same way.
"""

from functools import cached_property

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import SPINS, Binaries
from gwpdet.cosmology import cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.populations.variables import ISOTROPIC_SPIN_DENSITY, log_to_standard
from gwpdet.requests import CommonOptions
from gwpdet.results import InjectionsAnswer

_PASSES_ANY_CUT = 1e9  # an SNR, or an inverse false-alarm rate in years, that passes any reader's cut
_CARTESIAN_SPINS = ("spin1x", "spin1y", "spin1z", "spin2x", "spin2y", "spin2z")
_LVK_MASSES_AND_REDSHIFT = ("mass1_source", "mass2_source", "redshift")
LVK_VARIABLES = (*_LVK_MASSES_AND_REDSHIFT, *_CARTESIAN_SPINS)


class InjectionRows:
    """The rows of some injections, with their prior in each set of variables.

    Args:
        answer: The injections.
        has_spins: False if they are for a fit that has no spin model.

    Attributes:
        mass_1: The primaries' source-frame masses, in solar masses.
        mass_2: The secondaries' source-frame masses, in solar masses.
        z: The redshifts.
        distance: The luminosity distances, in Mpc.
        passing: A placeholder for a column of SNRs, or of inverse false-alarm rates in years, which passes any cut.
    """

    def __init__(self, answer: InjectionsAnswer, *, has_spins: bool = True) -> None:
        self.answer = answer
        self.has_spins = has_spins
        self.cosmology = cosmology_for(CommonOptions.parse({"cosmology": answer.cosmology}).cosmology)
        self.columns = answer.binaries
        self.mass_1 = self.columns["mass_1_source"]
        self.mass_2 = self.columns["mass_2_source"]
        self.z = self.columns["redshift"]
        self.distance = self.columns["luminosity_distance_mpc"]
        self.passing = np.full(len(self.z), _PASSES_ANY_CUT)

    @property
    def mass_1_detector(self) -> Array:
        """The primaries' detector-frame masses, in solar masses."""
        return self.mass_1 * (1 + self.z)

    @property
    def mass_2_detector(self) -> Array:
        """The secondaries' detector-frame masses, in solar masses."""
        return self.mass_2 * (1 + self.z)

    @cached_property
    def distance_slope(self) -> Array:
        """dD_L/dz at each row, in Mpc."""
        return 1000 * self.cosmology.luminosity_distance.slope(self.z)

    @cached_property
    def prior(self) -> Array:
        """The prior in the standard variables, less any spin variables that are fixed."""
        if self.answer.fixed:
            return self.answer.prior
        columns = {name: self.columns[name] for name in ("mass_1_source", "mass_2_source", "redshift", *SPINS)}
        binaries = Binaries.from_source_frame(np, self.cosmology, **columns)
        return self.answer.prior * np.exp(log_to_standard(self.answer.variables, binaries))

    def spinless_prior(self) -> Array:
        """Return the prior in m1, q and z alone, for a population whose spins are uniform and isotropic."""
        self._require_drawn_spins()
        if not self.answer.covers_all_spins:
            message = (
                "has no spins, so it needs draws that cover all spin magnitudes and tilts, and these do not; "
                "give the population uniform, isotropic spins, or leave broad_share at its default"
            )
            raise InvalidInputError(message, field="layout")
        return self.prior / ISOTROPIC_SPIN_DENSITY

    def lvk_prior(self) -> Array:
        """Return the prior in `lvk_variables`: source-frame m1 and m2, z, and the Cartesian spins if there are any."""
        if not self.has_spins:
            return self.spinless_prior() / self.mass_1
        self._require_drawn_spins()
        spin_jacobian = (2 * np.pi * self.columns["a_1"] * self.columns["a_2"]) ** 2
        return self.prior / (self.mass_1 * spin_jacobian)

    def detector_prior(self) -> Array:
        """Return the prior in detector-frame m1 and m2, the distance in Mpc, and the four spin variables."""
        self._require_drawn_spins()
        return self.prior / self._detector_jacobian()

    def spinless_detector_prior(self) -> Array:
        """Return the prior in detector-frame m1 and m2 and the distance in Mpc, for uniform, isotropic spins."""
        return self.spinless_prior() / self._detector_jacobian()

    def _detector_jacobian(self) -> Array:
        """Return d(detector-frame m1, detector-frame m2, D_L) / d(m1, q, z)."""
        return self.mass_1 * (1 + self.z) ** 2 * self.distance_slope

    def _require_drawn_spins(self) -> None:
        """Raise an error if a spin variable is fixed, as the prior is then no density in it."""
        if self.answer.fixed:
            message = f"needs draws of {', '.join(self.answer.fixed)}, which this population holds at one value"
            raise InvalidInputError(f"{message}; give it uniform, isotropic spins", field="layout")

    @property
    def lvk_variables(self) -> list[str]:
        """The LVK's names for the variables of `lvk_prior`."""
        return list(LVK_VARIABLES if self.has_spins else _LVK_MASSES_AND_REDSHIFT)

    def lvk_columns(self) -> dict[str, Array]:
        """Return the masses, the redshifts, and any spins and angles, under the LVK's names."""
        columns = {"mass1_source": self.mass_1, "mass2_source": self.mass_2, "redshift": self.z}
        if self.has_spins:
            columns |= self._cartesian_spins()
        return columns | self.angles("right_ascension", "declination", "inclination", "polarization")

    def _cartesian_spins(self) -> dict[str, Array]:
        """Return the six spin components. Their azimuths are drawn uniformly, but keep any phi_12 that P was for."""
        rng = np.random.default_rng([self.answer.seed, 1])
        azimuth_1, drawn_phi_12 = rng.uniform(0, 2 * np.pi, (2, len(self.z)))
        azimuth_2 = azimuth_1 + self.columns.get("phi_12", drawn_phi_12)
        components = {}
        for body, azimuth in ((1, azimuth_1), (2, azimuth_2)):
            magnitude = self.columns[f"a_{body}"]
            cos_tilt = self.columns[f"cos_tilt_{body}"]
            in_plane = magnitude * np.sqrt(1 - cos_tilt**2)
            components[f"spin{body}x"] = in_plane * np.cos(azimuth)
            components[f"spin{body}y"] = in_plane * np.sin(azimuth)
            components[f"spin{body}z"] = magnitude * cos_tilt
        return components

    def angles(self, *names: str) -> dict[str, Array]:
        """Return the sky position and the orientation in radians, or no columns if they were not drawn.

        Args:
            *names: A layout's names for the right ascension, declination, inclination and polarisation, in that order.
                With two names, only the sky position is returned.
        """
        if "right_ascension" not in self.columns:
            return {}
        angles = (
            self.columns["right_ascension"],
            np.arcsin(self.columns["sin_declination"]),
            np.arccos(self.columns["cos_inclination"]),
            self.columns["polarization_angle"],
        )
        return dict(zip(names, angles, strict=False))
