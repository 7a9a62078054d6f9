"""The metallicities of the stars that formed at each redshift, and those that a simulation sampled.

A simulation draws ln Z from a density s(ln Z), and the stars born at redshift z have a density p(ln Z | z). So a row
counts by the factor p / s. For a log-uniform simulation, s = 1 / ln(Z_max / Z_min). For one that was run at N fixed
values, each stands for a bin of ln Z, and the factor is N times the share of the stars that are born in that bin.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, model_validator

from gwpdet.arrays import TINY, Array, Namespace, namespace_of, special
from gwpdet.populations.parameters import Constraints, Number, Parameters, require, rises
from gwpdet.populations.redshift import TabulatedRedshift
from gwpdet.schema import Schema, Unit

MassFraction = Annotated[Number, Field(ge=1e-30, le=1)]
# From a namespace, each row's ln Z as a column, and places in the array of redshifts that it was made for.
Factor = Callable[[Namespace, Array, Array], Array]
ROUNDING = 0.005  # in ln Z, which allows for values that were written to three figures
_REDSHIFTS = 1024  # at which a grid's shares are tabulated


def _distinct(values: list[float]) -> list[float]:
    values = sorted(values)
    require(all(high > low * (1 + 4 * ROUNDING) for low, high in pairwise(values)), "the values must differ by over 2%")
    return values


def _increasing(limits: list[float]) -> list[float]:
    require(limits[0] < limits[1], "the limits must increase")
    return limits


_Limits = Annotated[list[MassFraction], Field(min_length=2, max_length=2), AfterValidator(_increasing)]


class Grid(Schema):
    """A simulation that evolved the same mass of stars at each of these metallicities."""

    grid: Annotated[list[MassFraction], Field(min_length=1, max_length=200), AfterValidator(_distinct)]
    limits: _Limits | None = Field(
        None, description="The lowest and highest metallicity of the stars that it stands for. Left out, it is all"
    )

    @model_validator(mode="after")
    def _chooses_some_stars(self) -> Self:
        require(
            len(self.grid) > 1 or self.limits is not None,
            "one metallicity would stand for all stars, so their distribution could have no effect. If that is meant, "
            "give formation alone. If it stands for some, give their range, as "
            f'sampled = {{"grid": [{self.grid[0]:g}], "limits": [LOWEST, HIGHEST]}}',
        )
        holds_the_grid = self.limits is None or self.limits[0] <= self.grid[0] <= self.grid[-1] <= self.limits[1]
        require(holds_the_grid, "the limits must hold every value of the grid")
        return self


def _one_value_is_a_grid(value: Any) -> Any:
    values = value if isinstance(value, list | tuple) else [value]
    is_one = len(values) in (1, 2) and isinstance(values[0], float | int) and values[0] == values[-1]
    require(len(values) < 3, 'must be the lowest and highest value; give fixed values as {"grid": [...]}')
    return {"grid": [values[0]]} if is_one else value


Sampled = Annotated[
    Annotated[_Limits, Tag("<limits>")] | Annotated[Grid, Tag("<grid>")],
    Discriminator(lambda value: "<grid>" if isinstance(value, dict | Grid) else "<limits>"),
    BeforeValidator(_one_value_is_a_grid),
    Field(description="The simulation's metallicities: the limits of a log-uniform draw, or a grid of fixed values"),
]


def _bin_edges(grid: Grid) -> Array:
    """Midway in ln Z. The outer bins are open, unless the grid has limits."""
    logs = np.log(grid.grid)
    lowest, highest = np.log(grid.limits) if grid.limits else (-1e4, 1e4)
    return np.concatenate([[lowest], (logs[1:] + logs[:-1]) / 2, [highest]])


def nearest_in(grid: Grid, log_metallicity: Array) -> Array:
    """The place of each row's value."""
    return namespace_of(log_metallicity).searchsorted(_bin_edges(grid)[1:-1], log_metallicity)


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

    def _location_and_scale(self, z: Array) -> tuple[Array, Array]:
        xp = namespace_of(z)
        scale = xp.clip(self.sigma * 10 ** xp.clip(self.sigma_slope * z, -9, 9), 0.01, 1000)
        log_skewing = math.log(2) + special(xp).log_ndtr(self.skew / math.hypot(1, self.skew) * scale)
        return math.log(self.mean) + math.log(10) * self.slope * z - scale**2 / 2 - log_skewing, scale

    def shares_between(self, log_edges: Array, z: Array) -> Array:
        """Of the stars born at each redshift, by bin of ln Z and redshift."""
        location, scale = self._location_and_scale(z)
        standard = (log_edges[:, None] - location) / scale
        below = special(np).ndtr(standard) - 2 * special(np).owens_t(standard, self.skew)
        return np.maximum(np.diff(below, axis=0), 0)

    def factor(self, z: Array, z_max: float) -> Factor:
        """For births at the redshifts `z`, which are at most `z_max`."""
        if isinstance(self.sampled, Grid):
            nodes = np.expm1(np.linspace(0, math.log1p(z_max), _REDSHIFTS))
            return _on_a_grid(
                self.sampled, self.shares_between(_bin_edges(self.sampled), nodes), 1 + 0 * nodes, nodes, z
            )
        location, scale = (values.astype(np.float32) for values in self._location_and_scale(z))
        height = math.log(self.sampled[1] / self.sampled[0]) / math.sqrt(2 * math.pi)

        def factor(xp: Namespace, log_metallicity: Array, places: Array) -> Array:
            width = xp.asarray(scale)[places] if self.sigma_slope else self.sigma
            standard = (log_metallicity.astype(np.float32) - xp.asarray(location)[places]) / width
            density = xp.exp(xp.maximum(-0.5 * standard * standard, -80)) * (height / width)
            return 2 * special(xp).ndtr(self.skew * standard) * density if self.skew else density

        return factor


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
        yield rises(self.z) and self.z[-1] >= 1e-4, "z must increase"
        yield bool(np.all(np.diff(np.log(self.metallicity)) > 1e-9)), "metallicity must increase"
        has_its_shape = len(self.rate) == len(self.z) and {len(row) for row in self.rate} == {len(self.metallicity)}
        yield has_its_shape, f"rate must hold {len(self.z)} lists, one for each z, of {len(self.metallicity)} values"
        yield np.max(self.rate) > 1e-20, "rate must be positive somewhere"

    def _formed_between(self, log_edges: Array) -> Array:
        """By bin of ln Z and by the table's redshift."""
        logs = np.log(self.metallicity)
        edges = np.clip(log_edges, logs[0], logs[-1])
        nodes = np.union1d(logs, edges)
        rates = np.transpose([np.interp(nodes, logs, row) for row in self.rate])
        below = np.cumsum(np.diff(nodes)[:, None] * (rates[1:] + rates[:-1]) / 2, axis=0)
        return np.diff(np.vstack([0 * below[:1], below])[np.searchsorted(nodes, edges)], axis=0)

    @property
    def formation(self) -> TabulatedRedshift:
        """The rate over all metallicities."""
        (rate,) = self._formed_between(np.array([-1e4, 1e4]))
        return TabulatedRedshift(z=self.z, rate=rate.tolist(), z_max=self.z[-1])

    def shares_between(self, log_edges: Array, z: Array) -> Array:
        """Of the stars born at each redshift, by bin of ln Z and redshift."""
        formed = np.array([np.interp(z, self.z, row) for row in self._formed_between(log_edges)])
        return formed / np.maximum(np.interp(z, self.z, self.formation.rate), TINY)

    def factor(self, z: Array, z_max: float) -> Factor:
        """For births at the redshifts `z`."""
        totals, nodes = np.array(self.formation.rate), np.array(self.z)
        if isinstance(self.sampled, Grid):
            return _on_a_grid(self.sampled, self._formed_between(_bin_edges(self.sampled)), totals, nodes, z)
        span, logs = math.log(self.sampled[1] / self.sampled[0]), np.log(self.metallicity)
        share = _shares(span * np.transpose(self.rate), totals, nodes, z)

        def factor(xp: Namespace, log_metallicity: Array, places: Array) -> Array:
            position = xp.interp(log_metallicity, logs, np.arange(len(logs), dtype=float))
            row = xp.minimum(position.astype(int), len(logs) - 2)
            between = (row + 1 - position) * share(xp, row, places) + (position - row) * share(xp, row + 1, places)
            return between * ((log_metallicity > logs[0] - 1e-6) & (log_metallicity < logs[-1] + 1e-6))

        return factor


def _shares(table: Array, totals: Array, nodes: Array, z: Array) -> Factor:
    """A row of `table` over `totals`. Both are linear between the redshifts `nodes`."""
    position = namespace_of(z).interp(z, nodes, np.arange(len(nodes), dtype=float))
    node = namespace_of(z).minimum(position.astype(int), len(nodes) - 2)
    total = namespace_of(z).maximum(namespace_of(z).interp(z, nodes, totals), TINY)
    before, after = (node + 1 - position) / total, (position - node) / total

    def share(xp: Namespace, row: Array, places: Array) -> Array:
        flat, first = xp.asarray(table.ravel()), row * len(nodes) + xp.asarray(node)[places]
        return flat[first] * xp.asarray(before)[places] + flat[first + 1] * xp.asarray(after)[places]

    return share


def _on_a_grid(grid: Grid, formed: Array, totals: Array, nodes: Array, z: Array) -> Factor:
    share = _shares(len(grid.grid) * formed, totals, nodes, z)
    return lambda xp, log_metallicity, places: share(xp, nearest_in(grid, log_metallicity), places)
