"""The metallicities of the stars that formed at each redshift, and those that a simulation sampled.

A simulation draws ln Z from a density s(ln Z), and the stars born at redshift z have a density p(ln Z | z). So a row
counts by the factor p / s. For a log-uniform simulation, s = 1 / ln(Z_max / Z_min). For one that was run at N fixed
values, each stands for a bin of ln Z, and the factor is N times the share of the stars that are born in that bin.
Z is always the fraction of the mass that is in metals, and not a multiple of the Sun's.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from gwpdet.arrays import TINY, Array, Namespace, namespace_of, scipy_special
from gwpdet.populations.parameters import Constraints, Number, Parameters, is_increasing, require
from gwpdet.populations.redshift import TabulatedRedshift
from gwpdet.schema import Schema, Unit

MassFraction = Annotated[Number, Field(ge=1e-30, le=1)]

# A function that returns p / s. It is made for one array of birth redshifts, and takes `xp`, a column of each row's
# ln Z, and indices into that array, with the shape (rows, births).
Factor = Callable[[Namespace, Array, Array], Array]

LOG_METALLICITY_TOLERANCE = 0.005  # in ln Z, which allows for values that were written to three figures
_REDSHIFT_NODES = 1024  # at which a grid's shares are tabulated
_ALL_METALLICITIES = (-1e4, 1e4)  # finite limits on ln Z that leave no stars out
_TABLE_MARGIN = 1e-6  # in ln Z, so that rounding does not put a row at a table's end outside it
_SMALLEST_EXPONENT = -80  # its exponential is still a normal float32


def _sorted_and_distinct(values: list[float]) -> list[float]:
    """Return a grid's values in order. Raise an error if two are so close that a rounded row could be of either."""
    values = sorted(values)
    are_distinct = all(high > low * (1 + 4 * LOG_METALLICITY_TOLERANCE) for low, high in pairwise(values))
    require(are_distinct, "the values must differ by over 2%")
    return values


def _increasing(limits: list[float]) -> list[float]:
    """Return a pair of limits, or raise an error if they are out of order."""
    require(limits[0] < limits[1], "the limits must increase")
    return limits


_Limits = Annotated[list[MassFraction], Field(min_length=2, max_length=2), AfterValidator(_increasing)]


class Grid(Schema):
    """A simulation that evolved the same mass of stars at each of these metallicities."""

    grid: Annotated[list[MassFraction], Field(min_length=1, max_length=200), AfterValidator(_sorted_and_distinct)]
    limits: _Limits | None = Field(
        None, description="The lowest and highest metallicity of the stars that it stands for. Left out, it is all"
    )

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        """Raise an error if the limits leave out a value of the grid, or if a single value has none."""
        if self.limits is None:
            require(
                len(self.grid) > 1,
                "one metallicity would stand for all stars, so their distribution could have no effect. If that is "
                "meant, give formation alone. If it stands for some, give their range, as "
                f'sampled = {{"grid": [{self.grid[0]:g}], "limits": [LOWEST, HIGHEST]}}',
            )
        else:
            lowest, highest = self.limits
            holds_the_grid = lowest <= self.grid[0] and self.grid[-1] <= highest
            require(holds_the_grid, "the limits must hold every value of the grid")
        return self


def _one_value_is_a_grid(sampled: Any) -> Any:
    """Read one number, or two equal limits, as a grid of one value. Raise an error for a list of more than two."""
    values = sampled if isinstance(sampled, list | tuple) else [sampled]
    require(len(values) < 3, 'must be the lowest and highest value; give fixed values as {"grid": [...]}')
    if values and isinstance(values[0], float | int) and values[0] == values[-1]:
        return {"grid": [values[0]]}
    return sampled


def _limits_or_grid(sampled: Any) -> str:
    """Return the tag of the form that `sampled` has, so that Pydantic reports the errors of that form alone."""
    return "<grid>" if isinstance(sampled, dict | Grid) else "<limits>"


Sampled = Annotated[
    Annotated[_Limits, Tag("<limits>")] | Annotated[Grid, Tag("<grid>")],
    Discriminator(_limits_or_grid),
    BeforeValidator(_one_value_is_a_grid),
    Field(description="The simulation's metallicities: the limits of a log-uniform draw, or a grid of fixed values"),
]


def _log_bin_edges(grid: Grid) -> Array:
    """Return the edges of a grid's bins, midway between its values in ln Z. Without limits, the outer bins are open."""
    log_values = np.log(grid.grid)
    midpoints = (log_values[1:] + log_values[:-1]) / 2
    lowest, highest = np.log(grid.limits) if grid.limits else _ALL_METALLICITIES
    return np.concatenate([[lowest], midpoints, [highest]])


def nearest_grid_index(grid: Grid, log_metallicity: Array) -> Array:
    """Return the index of the value in a grid that is nearest, in ln Z, to each row's metallicity.

    Args:
        grid: The metallicities that a simulation was run at.
        log_metallicity: Each row's ln Z.
    """
    midpoints = _log_bin_edges(grid)[1:-1]
    return namespace_of(log_metallicity).searchsorted(midpoints, log_metallicity)


class Metallicity(Parameters):
    """ln Z is skew-normal, as in COMPAS (van Son and others 2023), or normal (Neijssel and others 2019).

    Its scale is sigma × 10^(sigma_slope z), and its location keeps the mean of Z at mean × 10^(slope z).
    """

    mean: MassFraction
    slope: Annotated[Number, Field(ge=-5, le=5)]
    sigma: Annotated[Number, Field(ge=0.05, le=10)]
    sigma_slope: Annotated[Number, Field(ge=-1, le=1)] = 0.0
    skew: Annotated[Number, Field(ge=-100, le=100)] = 0.0
    sampled: Sampled

    def shares_between(self, log_edges: Array, z: Array) -> Array:
        """Return the share of the stars born at each redshift that lie in each bin of metallicity.

        Args:
            log_edges: The edges of the bins, in ln Z.
            z: A one-dimensional array of redshifts.

        Returns:
            An array with the shape (bins, redshifts).
        """
        location, scale = self._location_and_scale(z)
        standard_edges = (log_edges[:, None] - location) / scale
        # The skew-normal's cumulative distribution is Φ(x) − 2 T(x, skew), where T is Owen's function.
        share_below = scipy_special(np).ndtr(standard_edges) - 2 * scipy_special(np).owens_t(standard_edges, self.skew)
        return np.maximum(np.diff(share_below, axis=0), 0)

    def factor(self, z: Array, z_max: float) -> Factor:
        """Return the function that gives p / s for a simulation's rows.

        Args:
            z: The birth redshifts that the function's indices will refer to.
            z_max: A redshift that none of them is above.
        """
        if not isinstance(self.sampled, Grid):
            return self._log_uniform_factor(self.sampled, z)
        z_nodes = np.expm1(np.linspace(0, math.log1p(z_max), _REDSHIFT_NODES))
        shares = self.shares_between(_log_bin_edges(self.sampled), z_nodes)
        return _grid_factor(self.sampled, shares, np.ones_like(z_nodes), z_nodes, z)

    def _log_uniform_factor(self, limits: list[float], z: Array) -> Factor:
        """Return `factor` for a simulation that drew ln Z uniformly between two limits."""
        # The factor is needed for every row at every birth, so it is worked out in float32, for speed.
        locations, scales = self._location_and_scale(z)
        locations = locations.astype(np.float32)
        scales = scales.astype(np.float32)
        height = math.log(limits[1] / limits[0]) / math.sqrt(2 * math.pi)  # a standard normal's peak, over s

        def factor(xp: Namespace, log_metallicity: Array, birth_index: Array) -> Array:
            scale = xp.asarray(scales)[birth_index] if self.sigma_slope else self.sigma
            score = (log_metallicity.astype(np.float32) - xp.asarray(locations)[birth_index]) / scale
            unskewed = xp.exp(xp.maximum(-0.5 * score * score, _SMALLEST_EXPONENT)) * (height / scale)
            if not self.skew:
                return unskewed
            return 2 * scipy_special(xp).ndtr(self.skew * score) * unskewed

        return factor

    def _location_and_scale(self, z: Array) -> tuple[Array, Array]:
        """Return the location and the scale of the skew-normal distribution of ln Z, at each redshift."""
        xp = namespace_of(z)
        # The limits keep the scale finite and positive, however far the redshift.
        growth = 10 ** xp.clip(self.sigma_slope * z, -9, 9)
        scale = xp.clip(self.sigma * growth, 0.01, 1000)

        # The mean of Z is exp(location + scale² / 2) × 2 Φ(δ scale), where δ = skew / √(1 + skew²).
        log_mean = math.log(self.mean) + math.log(10) * self.slope * z
        delta = self.skew / math.hypot(1, self.skew)
        log_skewing = math.log(2) + scipy_special(xp).log_ndtr(delta * scale)
        return log_mean - scale**2 / 2 - log_skewing, scale


class StarFormation(Parameters):
    """A table of the rate of star formation, which is linear in z and ln Z between its points, and zero outside."""

    z: Annotated[list[Annotated[Number, Field(ge=0, le=100)]], Field(min_length=2, max_length=1000)]
    metallicity: Annotated[list[MassFraction], Field(min_length=2, max_length=1000)]
    rate: Annotated[
        list[Annotated[list[Annotated[Number, Field(ge=0, le=1e20)]], Field(max_length=1000)]],
        Unit("solMass / (Gpc3 yr)"),
        Field(max_length=1000, description="M☉ Gpc⁻³ yr⁻¹ per unit ln Z: for each redshift, a list by metallicity"),
    ]
    sampled: Sampled

    def constraints(self) -> Constraints:
        yield is_increasing(self.z) and self.z[-1] >= 1e-4, "z must increase"
        log_steps = np.diff(np.log(self.metallicity))
        yield bool(np.all(log_steps > 1e-9)), "metallicity must increase"
        row_lengths = {len(row) for row in self.rate}
        has_its_shape = len(self.rate) == len(self.z) and row_lengths == {len(self.metallicity)}
        yield has_its_shape, f"rate must hold {len(self.z)} lists, one for each z, of {len(self.metallicity)} values"
        yield np.max(self.rate) > 1e-20, "rate must be positive somewhere"

    @property
    def formation(self) -> TabulatedRedshift:
        """The rate of star formation over all metallicities, in M☉ Gpc⁻³ yr⁻¹."""
        (total_rate,) = self._rates_between(np.array(_ALL_METALLICITIES))
        return TabulatedRedshift(z=self.z, rate=total_rate.tolist(), z_max=self.z[-1])

    def shares_between(self, log_edges: Array, z: Array) -> Array:
        """Return the share of the stars born at each redshift that lie in each bin of metallicity.

        Args:
            log_edges: The edges of the bins, in ln Z.
            z: A one-dimensional array of redshifts.

        Returns:
            An array with the shape (bins, redshifts).
        """
        rates = np.array([np.interp(z, self.z, rates_in_bin) for rates_in_bin in self._rates_between(log_edges)])
        total_rates = np.interp(z, self.z, self.formation.rate)
        return rates / np.maximum(total_rates, TINY)

    def factor(self, z: Array, z_max: float) -> Factor:
        """Return the function that gives p / s for a simulation's rows.

        Args:
            z: The birth redshifts that the function's indices will refer to.
            z_max: A redshift that none of them is above. A table has redshifts of its own, and does not need it.
        """
        if not isinstance(self.sampled, Grid):
            return self._log_uniform_factor(self.sampled, z)
        rates = self._rates_between(_log_bin_edges(self.sampled))
        return _grid_factor(self.sampled, rates, np.array(self.formation.rate), np.array(self.z), z)

    def _log_uniform_factor(self, limits: list[float], z: Array) -> Factor:
        """Return `factor` for a simulation that drew ln Z uniformly between two limits."""
        log_nodes = np.log(self.metallicity)
        rates_over_s = math.log(limits[1] / limits[0]) * np.transpose(self.rate)
        factors = _ShareTable(rates_over_s, np.array(self.formation.rate), np.array(self.z), z)

        def factor(xp: Namespace, log_metallicity: Array, birth_index: Array) -> Array:
            node, lower_weight, upper_weight = _interpolation_weights(xp, log_metallicity, log_nodes)
            interpolated = lower_weight * factors.look_up(xp, node, birth_index)
            interpolated = interpolated + upper_weight * factors.look_up(xp, node + 1, birth_index)
            is_past_start = log_metallicity > log_nodes[0] - _TABLE_MARGIN
            is_short_of_end = log_metallicity < log_nodes[-1] + _TABLE_MARGIN
            return interpolated * (is_past_start & is_short_of_end)

        return factor

    def _rates_between(self, log_edges: Array) -> Array:
        """Return the rate of star formation in bins of ln Z, with the shape (bins, the table's redshifts)."""
        log_metallicities = np.log(self.metallicity)
        log_edges = np.clip(log_edges, log_metallicities[0], log_metallicities[-1])

        # With a node at every edge as well as at every point of the table, the trapezium rule is exact.
        nodes = np.union1d(log_metallicities, log_edges)
        rates = np.transpose([np.interp(nodes, log_metallicities, row) for row in self.rate])
        trapezia = np.diff(nodes)[:, None] * (rates[1:] + rates[:-1]) / 2
        rate_below_node = np.vstack([np.zeros(len(self.rate)), np.cumsum(trapezia, axis=0)])
        rate_below_edge = rate_below_node[np.searchsorted(nodes, log_edges)]
        return np.diff(rate_below_edge, axis=0)


def _interpolation_weights(xp: Namespace, x: Array, nodes: Array) -> tuple[Array, Array, Array]:
    """Return the index of the node below each x, and the linear interpolation's weights for it and the next."""
    fractional_index = xp.interp(x, nodes, np.arange(len(nodes), dtype=float))
    index = xp.minimum(fractional_index.astype(int), len(nodes) - 2)
    return index, index + 1 - fractional_index, fractional_index - index


class _ShareTable:
    """Rates of star formation by metallicity, as shares of the total rate, at one array of birth redshifts.

    Args:
        rates: The rates, with the shape (metallicities, redshift nodes).
        total_rates: The total rate at each redshift node. Both are linear between the nodes.
        z_nodes: The redshift nodes.
        z: The birth redshifts.
    """

    def __init__(self, rates: Array, total_rates: Array, z_nodes: Array, z: Array) -> None:
        self._flat_rates = rates.ravel()  # one flat index is quicker than a pair
        self._node_count = len(z_nodes)

        # Whatever depends on the redshift alone is worked out once, here.
        xp = namespace_of(z)
        self._lower_node, lower_weight, upper_weight = _interpolation_weights(xp, z, z_nodes)
        total_rate = xp.maximum(xp.interp(z, z_nodes, total_rates), TINY)
        self._lower_weight = lower_weight / total_rate
        self._upper_weight = upper_weight / total_rate

    def look_up(self, xp: Namespace, metallicity_index: Array, birth_index: Array) -> Array:
        """Return the share for each pair of a metallicity and a birth redshift, from their indices."""
        rates = xp.asarray(self._flat_rates)
        lower = metallicity_index * self._node_count + xp.asarray(self._lower_node)[birth_index]
        from_lower_node = rates[lower] * xp.asarray(self._lower_weight)[birth_index]
        return from_lower_node + rates[lower + 1] * xp.asarray(self._upper_weight)[birth_index]


def _grid_factor(grid: Grid, rates: Array, total_rates: Array, z_nodes: Array, z: Array) -> Factor:
    """Return the factor for a simulation on a grid. The other arguments are `_ShareTable`'s, with rates by bin."""
    factors = _ShareTable(len(grid.grid) * rates, total_rates, z_nodes, z)

    def factor(xp: Namespace, log_metallicity: Array, birth_index: Array) -> Array:
        return factors.look_up(xp, nearest_grid_index(grid, log_metallicity), birth_index)

    return factor
