"""The density of the prior under which an event was analysed.

It is in the detector-frame primary mass, the mass ratio, the luminosity distance in Mpc, the spin magnitudes and the
cosines of the tilts. Its normalisation is arbitrary, because a constant factor does not change a population's fit.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from gwpdet.arrays import Array
from gwpdet.cosmology import cosmology_for
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.inference.events.bilby_priors import BilbyPrior
from gwpdet.requests import CommonOptions

Priors = Mapping[str, BilbyPrior]

# The power of its variable that each of bilby's families is proportional to.
_POWERS = {"Uniform": 0.0, "LogUniform": -1.0, "UniformInComponentsChirpMass": 1.0}
_MASS_PARAMETERS = ("mass_1", "mass_2", "chirp_mass", "total_mass", "mass_ratio", "symmetric_mass_ratio")
_LARGEST_CURVATURE = 0.005  # A flat universe's densities may fall this far short of 1, for its radiation and neutrinos.
_SMALLEST_ALIGNED_SPIN = 1e-9


@dataclass(frozen=True)
class DistancePrior:
    """A prior on the luminosity distance.

    Args:
        shape: "power" is D_L to some `power`. "source_frame" is uniform in comoving volume and source-frame time, and
            "comoving_volume" in comoving volume alone.
        power: For the shape "power".
        cosmology: For the other shapes, a name or a FlatCosmology.
    """

    shape: Literal["power", "source_frame", "comoving_volume"]
    power: float = 2.0
    cosmology: Any = "Planck15_LAL"

    def density(self, distance_mpc: Array) -> Array:
        """Return the density at each of these luminosity distances, in Mpc."""
        distance_gpc = distance_mpc / 1000
        if self.shape == "power":
            return distance_gpc**self.power
        cosmology = cosmology_for(self.cosmology)
        z = cosmology.redshift(distance_gpc)
        # Dividing by 4π makes this D_L² nearby, as the Euclidean prior is.
        volume_per_distance = cosmology.volume_element(z) / cosmology.luminosity_distance.slope(z) / (4 * np.pi)
        return volume_per_distance / (1 + z) if self.shape == "source_frame" else volume_per_distance

    @property
    def name(self) -> str:
        """The word for this prior in `distance_prior`, or else a few words that describe it."""
        if self.shape == "power":
            return "euclidean" if self.power == 2 else f"D_L^{self.power:g}"
        return "comoving" if self.shape == "source_frame" else "comoving volume"


NAMED_DISTANCE_PRIORS = {"euclidean": DistancePrior("power"), "comoving": DistancePrior("source_frame")}


def stated_distance_prior(priors: Priors) -> DistancePrior | None:
    """Return the prior on distance among an analysis's `priors`, or None if they have none."""
    for name in ("redshift", "comoving_distance"):
        if name in priors and "luminosity_distance" not in priors:
            raise _unknown_prior(name, priors[name])
    prior = priors.get("luminosity_distance")
    if prior is None:
        return None
    if prior.family == "UniformSourceFrame":
        return DistancePrior("source_frame", cosmology=_cosmology_of(prior))
    if prior.family == "UniformComovingVolume":
        return DistancePrior("comoving_volume", cosmology=_cosmology_of(prior))
    return DistancePrior("power", _power_of("luminosity_distance", prior))


def _cosmology_of(prior: BilbyPrior) -> Any:
    """Return the cosmology of a prior on distance, as a request would give it."""
    stated = prior.settings.get("cosmology")
    if stated in (None, "None"):
        stated = "Planck15"  # bilby's default
    if isinstance(stated, BilbyPrior):
        numbers = stated.settings
        is_flat = abs(numbers.get("Om0", 0) + numbers.get("Ode0", 1 - numbers.get("Om0", 0)) - 1) < _LARGEST_CURVATURE
        if stated.family not in ("FlatLambdaCDM", "LambdaCDM", "FlatwCDM") or not is_flat:
            raise _unknown_prior("the cosmology", stated)
        stated = {name: numbers[name] for name in ("H0", "Om0", "w0") if name in numbers}
    elif str(stated).lower() == "planck15_lal":
        stated = "Planck15_LAL"
    return CommonOptions.parse({"cosmology": stated}).cosmology


def mass_prior_density(priors: Priors, mass_1: Array, mass_ratio: Array) -> Array:
    """Return the prior's density in the primary mass and the mass ratio.

    Args:
        priors: The analysis's priors. If they have none on masses, the LVK's is meant, which is uniform in both.
        mass_1: The primary masses, in solar masses in the detector frame.
        mass_ratio: The mass ratios m2 / m1.
    """
    for name in _MASS_PARAMETERS:
        if f"{name}_source" in priors:
            raise _unknown_prior(f"{name}_source", priors[f"{name}_source"])
    sampled = [name for name in _MASS_PARAMETERS if name in priors]
    if not sampled:
        return mass_1

    q = mass_ratio
    chirp_mass = mass_1 * q**0.6 / (1 + q) ** 0.2
    values = {
        "mass_1": mass_1,
        "mass_2": mass_1 * q,
        "chirp_mass": chirp_mass,
        "total_mass": mass_1 * (1 + q),
        "mass_ratio": q,
    }
    # Each is the determinant of d(the sampled pair) / d(m1, q).
    jacobians: dict[tuple[str, ...], Array] = {
        ("mass_1", "mass_2"): mass_1,
        ("mass_1", "mass_ratio"): np.ones_like(q),
        ("chirp_mass", "mass_ratio"): chirp_mass / mass_1,
        ("total_mass", "mass_ratio"): 1 + q,
    }
    if tuple(sampled) not in jacobians:
        raise InvalidInputError(f"it was sampled in {' and '.join(sampled)}, and we know no prior in those")

    density = jacobians[tuple(sampled)]
    for name in sampled:
        if name == "mass_ratio" and priors[name].family == "UniformInComponentsMassRatio":
            density = density * (1 + q) ** 0.4 / q**1.2
        else:
            density = density * values[name] ** _power_of(name, priors[name])
    return density


@dataclass(frozen=True)
class BodySpin:
    """One body's spin in each sample, with the density of its prior in the magnitude and the cosine of the tilt."""

    magnitude: Array
    cos_tilt: Array
    prior_density: Array
    largest: float  # the magnitude at which the prior ends


def precessing_spin(priors: Priors, body: int, magnitude: Array, cos_tilt: Array, usual_largest: float) -> BodySpin:
    """Return the spin of a body from an analysis in which it could point anywhere.

    Args:
        priors: The analysis's priors. Any that are missing are the LVK's: uniform magnitudes and isotropic directions.
        body: 1 for the heavier body, and 2 for the lighter.
        magnitude: The dimensionless spin in each sample.
        cos_tilt: The cosine of its angle to the orbital angular momentum.
        usual_largest: The largest magnitude, if the priors do not state it.
    """
    magnitude_prior = priors.get(f"a_{body}", BilbyPrior("Uniform"))
    density = magnitude ** _power_of(f"a_{body}", magnitude_prior)
    for name, isotropic_family in ((f"tilt_{body}", "Sine"), (f"cos_tilt_{body}", "Uniform")):
        if name in priors and priors[name].family != isotropic_family:
            raise _unknown_prior(name, priors[name])
    for name in (f"chi_{body}", f"chi_{body}_in_plane"):
        if name in priors:
            raise _unknown_prior(name, priors[name])
    return BodySpin(magnitude, cos_tilt, density, magnitude_prior.settings.get("maximum", usual_largest))


def aligned_spin(priors: Priors, body: int, chi: Array, usual_largest: float, rng: np.random.Generator) -> BodySpin:
    """Return the spin of a body from an analysis that measured only its part along the orbital angular momentum.

    Such an analysis says nothing of the rest of the spin. So each sample gets a magnitude from the distribution that
    uniform, isotropic spins have at that aligned part, which is p(a | χ) ∝ 1 / a from |χ| to the largest magnitude.

    Args:
        priors: The analysis's priors. If they have none on χ, it is the LVK's: the aligned part of an isotropic spin.
        body: 1 for the heavier body, and 2 for the lighter.
        chi: The aligned part of the dimensionless spin in each sample.
        usual_largest: The largest magnitude, if the priors do not state it.
        rng: The source of the magnitudes.
    """
    name = f"chi_{body}"
    prior = priors.get(name, BilbyPrior("AlignedSpin"))
    size = np.maximum(np.abs(chi), _SMALLEST_ALIGNED_SPIN)
    if prior.family == "AlignedSpin":
        magnitude_prior = prior.settings.get("a_prior", BilbyPrior("Uniform"))
        direction_prior = prior.settings.get("z_prior", BilbyPrior("Uniform"))
        if {getattr(part, "family", None) for part in (magnitude_prior, direction_prior)} != {"Uniform"}:
            raise _unknown_prior(name, prior)
        largest = magnitude_prior.settings.get("maximum", usual_largest)
        density = np.ones_like(chi)
    elif prior.family == "Uniform":
        largest = max(abs(prior.settings.get(end, usual_largest)) for end in ("minimum", "maximum"))
        density = 1 / np.log(np.maximum(largest / size, 1 + _SMALLEST_ALIGNED_SPIN))
    else:
        raise _unknown_prior(name, prior)
    magnitude = size * np.maximum(largest / size, 1) ** rng.random(len(chi))
    return BodySpin(magnitude, chi / magnitude, density, largest)


def _power_of(name: str, prior: BilbyPrior) -> float:
    """Return the power of its variable that a prior is proportional to."""
    if prior.family in _POWERS:
        return _POWERS[prior.family]
    if prior.family == "PowerLaw" and isinstance(prior.settings.get("alpha"), float):
        return prior.settings["alpha"]
    raise _unknown_prior(name, prior)


def _unknown_prior(name: str, prior: BilbyPrior) -> InvalidInputError:
    return InvalidInputError(
        f"its prior on {name} is {excerpt(prior.family)}, whose density we do not know. Choose another analysis with "
        "label, or give the samples with a column `prior` of your own"
    )
