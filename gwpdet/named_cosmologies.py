"""The Planck and WMAP cosmologies, with the numbers and the expansion rate that astropy gives them.

Importing astropy's own takes longer than all the rest of a first answer, so they are stated here and tested against it.
Each is flat ΛCDM, with photons and three species of neutrino.
"""

import math
from typing import Literal, NamedTuple

from gwpdet.arrays import Array

_GRAVITATIONAL_CONSTANT = 6.6743e-11  # m³ / (kg s²)
_STEFAN_BOLTZMANN = 5.670374419184431e-8  # W / (m² K⁴)
_BOLTZMANN = 8.617333262145179e-5  # eV / K
_LIGHT_SPEED = 299_792_458.0  # m / s
_KILOMETRES_IN_A_MEGAPARSEC = 3.085677581491367e19

_NEUTRINO_OVER_PHOTON_TEMPERATURE = (4 / 11) ** (1 / 3)
_NEUTRINO_OVER_PHOTON_DENSITY = 7 / 8 * _NEUTRINO_OVER_PHOTON_TEMPERATURE**4  # for one massless species


class NamedCosmology(NamedTuple):
    """The numbers of one published fit.

    Attributes:
        H0: The Hubble constant, in km/s/Mpc.
        Om0: The density of matter today, without the neutrinos, over the critical density.
        Tcmb0: The temperature of the microwave background today, in K.
        Neff: The effective number of species of neutrino.
        neutrino_mass: The mass of one species, in eV. The other two have none.
    """

    H0: float
    Om0: float
    Tcmb0: float
    Neff: float
    neutrino_mass: float = 0.0

    def inverse_expansion(self, z: Array) -> Array:
        """Return 1 / E(z) = H0 / H(z) at the redshifts `z`."""
        matter = self.Om0 * (1 + z) ** 3
        dark_energy = 1 - self.Om0 - self._radiation(0.0)
        return (matter + self._radiation(z) + dark_energy) ** -0.5

    def _radiation(self, z: Array) -> Array:
        """Return the density of photons and neutrinos, over today's critical density."""
        hubble_rate = self.H0 / _KILOMETRES_IN_A_MEGAPARSEC  # per second
        critical_density = 3 * hubble_rate**2 / (8 * math.pi * _GRAVITATIONAL_CONSTANT)
        temperature = self.Tcmb0 * (1 + z)
        photon_density = 4 * _STEFAN_BOLTZMANN * temperature**4 / _LIGHT_SPEED**3

        # A massive species' density over a massless one's, as Komatsu and others fit it (ApJS 192, 18, equation 26).
        mass_over_temperature = self.neutrino_mass / (_BOLTZMANN * _NEUTRINO_OVER_PHOTON_TEMPERATURE * temperature)
        massive_over_massless = (1 + (0.3173 * mass_over_temperature) ** 1.83) ** (1 / 1.83)
        neutrinos_over_photons = _NEUTRINO_OVER_PHOTON_DENSITY * self.Neff * (2 + massive_over_massless) / 3
        return photon_density * (1 + neutrinos_over_photons) / critical_density


AstropyName = Literal["Planck13", "Planck15", "Planck18", "WMAP1", "WMAP3", "WMAP5", "WMAP7", "WMAP9"]

NAMED_COSMOLOGIES = {
    "Planck13": NamedCosmology(H0=67.77, Om0=0.30712, Tcmb0=2.7255, Neff=3.046, neutrino_mass=0.06),
    "Planck15": NamedCosmology(H0=67.74, Om0=0.3075, Tcmb0=2.7255, Neff=3.046, neutrino_mass=0.06),
    "Planck18": NamedCosmology(H0=67.66, Om0=0.30966, Tcmb0=2.7255, Neff=3.046, neutrino_mass=0.06),
    "WMAP1": NamedCosmology(H0=72.0, Om0=0.257, Tcmb0=2.725, Neff=3.04),
    "WMAP3": NamedCosmology(H0=70.1, Om0=0.276, Tcmb0=2.725, Neff=3.04),
    "WMAP5": NamedCosmology(H0=70.2, Om0=0.277, Tcmb0=2.725, Neff=3.04),
    "WMAP7": NamedCosmology(H0=70.4, Om0=0.272, Tcmb0=2.725, Neff=3.04),
    "WMAP9": NamedCosmology(H0=69.32, Om0=0.2865, Tcmb0=2.725, Neff=3.04),
}
