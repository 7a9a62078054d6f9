"""The merger rate of each sample of a fit, against mass, spin and redshift."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from gwpdet.answers import Answer
from gwpdet.arrays import Array
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.inference.result import RateCurve
from gwpdet.injections.resolution import effective_count
from gwpdet.populations.density import Density
from gwpdet.populations.drawing.parametric_draws import plain_draws
from gwpdet.populations.drawing.points import sobol_points
from gwpdet.populations.joint_spins import chi_eff_of
from gwpdet.populations.parametric import Parametric
from gwpdet.requests import EfficiencyRequest

_HISTOGRAM_EDGES = {
    "mass_ratio": np.linspace(0, 1, 41),
    "a_1": np.linspace(0, 1, 41),
    "cos_tilt_1": np.linspace(-1, 1, 41),
    "chi_eff": np.linspace(-1, 1, 51),
}
_MODEL_POINTS = 2**14
_DENSITY_POINTS = (2**13, 2**16, 2**19)  # the first of these that resolves the function is used
_FEWEST_EFFECTIVE_POINTS = 1000
_SHELL_THICKNESS = 1e-3  # in redshift
_NEARLY_LOCAL = 0.05  # A Density whose redshifts start below this was surely meant to hold at z = 0 too.


class MergerRates(ABC):
    """The rates of one population, in Gpc⁻³ yr⁻¹, if its density f is the mergers in a year of observing."""

    mass_bins: int
    redshift_nodes: int

    @abstractmethod
    def rate_at(self, redshifts: Array) -> Array:
        """Return the merger rate at each of these `redshifts`."""

    @abstractmethod
    def binaries_at(self, redshift: float) -> tuple[dict[str, Array], Array]:
        """Return binaries that merge at a `redshift`, and weights that add up to the rate there."""

    @abstractmethod
    def rate_by_mass(self, edges: Array, redshift: float) -> Array:
        """Return the rate per solar mass of the primary at a `redshift`, between some `edges` in solar masses."""


class ModelRates(MergerRates):
    """The rates of a built-in population or mixture, from its own formulas.

    Args:
        population: The validated population.
        cosmology: The one that it was fitted in.
    """

    mass_bins = 400
    redshift_nodes = 100

    def __init__(self, population: Any, cosmology: Cosmology) -> None:
        self._parts: list[tuple[float, Parametric]] = population.build(np, cosmology).parts

    def rate_at(self, redshifts: Array) -> Array:
        """Return the merger rate at each of these `redshifts`. It is zero past the end of the population."""
        return sum(self._rate_of(share, part, redshifts) for share, part in self._parts)

    def binaries_at(self, redshift: float) -> tuple[dict[str, Array], Array]:
        """Return binaries that merge at a `redshift`, and weights that add up to the rate there."""
        points = sobol_points(0, _MODEL_POINTS, 1)
        columns_by_part = []
        weights_by_part = []
        for share, part in self._parts:
            columns, weights = plain_draws(part, np.full(_MODEL_POINTS, redshift), points)
            columns_by_part.append(columns)
            weights_by_part.append(weights * self._rate_of(share, part, redshift) / _MODEL_POINTS)
        joined = {name: np.concatenate([columns[name] for columns in columns_by_part]) for name in columns_by_part[0]}
        return joined, np.concatenate(weights_by_part)

    def rate_by_mass(self, edges: Array, redshift: float) -> Array:
        """Return the rate per solar mass of the primary at a `redshift`, between some `edges` in solar masses."""
        masses = _geometric_centres(edges)
        return sum(self._rate_of(share, part, redshift, masses) for share, part in self._parts)

    @staticmethod
    def _rate_of(share: float, part: Parametric, redshift: Array, mass_1: Array = None) -> Array:
        return share * np.exp(-part.log_mergers_per_unit_rate(redshift, mass_1)) * (redshift <= part.z_max)


class DensityRates(MergerRates):
    """The rates of a user's function, by integrating it over thin shells of redshift.

    Args:
        density: The function, at one set of its parameters.
        cosmology: The one that it was fitted in.
    """

    mass_bins = 60
    redshift_nodes = 16

    def __init__(self, density: Density, cosmology: Cosmology) -> None:
        self._density = density
        self._cosmology = cosmology

    def rate_at(self, redshifts: Array) -> Array:
        """Return the merger rate at each of these `redshifts`. It is zero outside the bounds."""
        return np.array([self._in_shell(z, _DENSITY_POINTS)[1].sum() for z in redshifts])

    def binaries_at(self, redshift: float) -> tuple[dict[str, Array], Array]:
        """Return binaries that merge at a `redshift`, and weights that add up to the rate there."""
        return self._in_shell(redshift, _DENSITY_POINTS[1:])  # A histogram needs more points than a total does.

    def rate_by_mass(self, edges: Array, redshift: float) -> Array:
        """Return the rate per solar mass of the primary at a `redshift`, between some `edges` in solar masses."""
        columns, weights = self.binaries_at(redshift)
        return np.histogram(columns["mass_1_source"], edges, weights=weights)[0] / np.diff(edges)

    def _in_shell(self, redshift: float, counts: tuple[int, ...]) -> tuple[dict[str, Array], Array]:
        nearest, farthest = self._density.bounds["redshift"]
        is_within = (nearest if nearest > _NEARLY_LOCAL else 0) <= redshift <= farthest
        inner = float(np.clip(redshift - _SHELL_THICKNESS / 2, nearest, farthest - _SHELL_THICKNESS))
        bounds = self._density.bounds | {"redshift": (max(inner, nearest), inner + _SHELL_THICKNESS)}
        shell = Density(self._density.log_density, bounds).at(**self._density.parameters).build(np, self._cosmology)

        for count in counts:
            columns, weights = shell.draw(sobol_points(0, count, 1))
            if not weights.any() or effective_count(np, weights) >= _FEWEST_EFFECTIVE_POINTS:
                break
        z = np.linspace(*bounds["redshift"], 65)
        mergers_per_unit_rate = np.trapezoid(self._cosmology.volume_element(z) / (1 + z), z)
        return columns, is_within * weights / (count * mergers_per_unit_rate)


def rates_of(request: EfficiencyRequest) -> MergerRates:
    """Return the rates of the one population in a validated `request`."""
    cosmology = cosmology_for(request.cosmology)
    if isinstance(request.stated, Density):
        return DensityRates(request.stated, cosmology)
    return ModelRates(request.stated, cosmology)


def rate_curves(requests: list[EfficiencyRequest], scales: Array, redshift: float, has_spins: bool) -> Answer:
    """Return the rate against each variable, for some samples of a fit.

    Args:
        requests: Each sample's population and cosmology.
        scales: For each sample, the factor that turns its density into mergers a year.
        redshift: The one at which the rates against masses and spins are given.
        has_spins: Whether spins were fitted.
    """
    populations = [request.stated.build(np, cosmology_for(request.cosmology)) for request in requests]
    mass_ranges = np.array([population.mass_range() for population in populations])
    lightest = min(_lightest_primary(request, span[0]) for request, span in zip(requests, mass_ranges, strict=True))
    samples = [rates_of(request) for request in requests]

    mass_edges = np.geomspace(lightest, mass_ranges[:, 1].max(), samples[0].mass_bins + 1)
    by_mass = np.array([rates.rate_by_mass(mass_edges, redshift) for rates in samples])
    redshifts = np.linspace(0, max(population.z_max for population in populations), samples[0].redshift_nodes)
    by_redshift = np.array([rates.rate_at(redshifts) for rates in samples])
    curves = Answer(
        mass_1_source=RateCurve(_geometric_centres(mass_edges), scales[:, None] * by_mass),
        redshift=RateCurve(redshifts, scales[:, None] * by_redshift),
    )

    names = list(_HISTOGRAM_EDGES) if has_spins else ["mass_ratio"]
    histograms = [_histograms(*rates.binaries_at(redshift), names) for rates in samples]
    for name in names:
        edges = _HISTOGRAM_EDGES[name]
        by_sample = np.array([histogram[name] for histogram in histograms])
        curves[name] = RateCurve((edges[1:] + edges[:-1]) / 2, scales[:, None] * by_sample)
    return curves


def _lightest_primary(request: EfficiencyRequest, lightest_body: float) -> float:
    """Return where the grid of masses starts. A Density's secondaries may reach zero, so they are passed over."""
    return request.stated.bounds["mass_1_source"][0] if isinstance(request.stated, Density) else lightest_body


def _histograms(columns: dict[str, Array], weights: Array, names: list[str]) -> dict[str, Array]:
    """Return the rate per unit of each variable that has one of these `names`."""
    mass_ratio = columns["mass_2_source"] / columns["mass_1_source"]
    columns = columns | {"mass_ratio": mass_ratio, "chi_eff": chi_eff_of(columns, mass_ratio)}
    histograms = {}
    for name in names:
        edges = _HISTOGRAM_EDGES[name]
        in_bins = np.histogram(columns[name], len(edges) - 1, (edges[0], edges[-1]), weights=weights)[0]
        histograms[name] = in_bins / np.diff(edges)
    return histograms


def _geometric_centres(edges: Array) -> Array:
    return np.sqrt(edges[1:] * edges[:-1])
