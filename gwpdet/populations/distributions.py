"""One-dimensional distributions, as log densities and quantile functions that are smooth in their parameters.

`Gridded` serves any density that has no quantile function in closed form. The normal distribution and the power law
have modules of their own.
"""

import copy
import math
from functools import reduce
from typing import NamedTuple, Self

import numpy as np

from gwpdet.arrays import (
    LOG_ZERO,
    Array,
    Namespace,
    evenly_spaced,
    fori_loop,
    safe_log,
    safe_sqrt,
    stop_gradient,
    take_from_each_row,
)

_LARGEST_EXPONENT = 60.0  # its exponential is finite in float32

# The plain formulas for an exponential density lose no precision if the size of its rate is between these.
_NEARLY_FLAT = 1e-3  # below this, a series replaces a ratio of two vanishing numbers
_STEEP = 20.0

_LOOKUP_BINS = 8192
_WORTH_A_LOOKUP = 1500  # to search for more values than this, it pays to build a lookup table
_NARROWEST_CELL = 1e-15  # a floor, because nodes may coincide


def zero_outside(xp: Namespace, x: Array, low: Array, high: Array, log_density: Array) -> Array:
    """Return a log density within a range, and LOG_ZERO outside it.

    Args:
        xp: `numpy` or `jax.numpy`.
        x: Where the density was evaluated.
        low: The lowest x in the range.
        high: The highest x in the range.
        log_density: ln of the density at each x.
    """
    return xp.where((x >= low) & (x <= high), log_density, LOG_ZERO)


def log_mixture(xp: Namespace, *components: tuple[Array, Array]) -> Array:
    """Return ln Σ weight × density over the components of a mixture.

    Args:
        xp: `numpy` or `jax.numpy`.
        *components: Each component's weight, and ln of its density.
    """
    # The densities are scaled by the largest that has any weight, so that their sum cannot underflow.
    present = (xp.where(weight > 0, log_density, LOG_ZERO) for weight, log_density in components)
    log_scale = stop_gradient(reduce(xp.maximum, present))

    # The weights stay outside the logarithm, so that one of zero still has its derivative.
    total = 0
    for weight, log_density in components:
        total = total + weight * xp.exp(xp.minimum(log_density - log_scale, _LARGEST_EXPONENT))
    return log_scale + safe_log(xp, total)


def _is_one_mild_rate(rate: Array) -> bool:
    """Return whether `rate` is a plain number at which the plain formulas are precise. They are much quicker."""
    return isinstance(rate, float) and _NEARLY_FLAT <= abs(rate) < _STEEP


def _are_mild_rates(xp: Namespace, rate: Array, is_flat: Array) -> bool:
    """Return whether the plain formulas are precise at every `rate`. Only NumPy's values can be tested."""
    return xp is np and not np.any(is_flat) and np.max(np.abs(rate), initial=0) < _STEEP


def exponential_quantile(xp: Namespace, u: Array, rate: Array) -> Array:
    """Return the quantiles of the density p(t) ∝ exp(rate × t), for t from 0 to 1.

    Args:
        xp: `numpy` or `jax.numpy`.
        u: The share of the distribution that lies below each, from 0 to 1.
        rate: One rate, or one for each `u`. It may have either sign, or be zero.
    """
    if _is_one_mild_rate(rate):
        return xp.log1p(u * math.expm1(rate)) / rate
    is_flat = xp.abs(rate) < _NEARLY_FLAT
    if _are_mild_rates(xp, rate, is_flat):
        return np.log1p(u * np.expm1(rate)) / rate

    # A rising density is the mirror image of a falling one, whose exponential cannot overflow.
    is_rising = rate > 0
    steepness = xp.where(is_flat, 1.0, xp.abs(rate))
    rank = xp.where(is_rising, 1 - u, u)
    if_falling = -xp.log1p(rank * xp.expm1(-steepness)) / steepness
    if_steep = xp.where(is_rising, 1 - if_falling, if_falling)
    if_flat = u + rate * u * (1 - u) / 2
    return xp.where(is_flat, if_flat, if_steep)


def log_exponential_norm(xp: Namespace, rate: Array) -> Array:
    """Return ln ∫ exp(rate × t) dt, for t from 0 to 1.

    Args:
        xp: `numpy` or `jax.numpy`.
        rate: One rate or an array of them. Each may have either sign, or be zero.
    """
    if _is_one_mild_rate(rate):
        return math.log(math.expm1(rate) / rate)
    is_flat = xp.abs(rate) < _NEARLY_FLAT
    if _are_mild_rates(xp, rate, is_flat):
        return np.log(np.expm1(rate) / rate)

    steepness = xp.where(is_flat, 1.0, xp.abs(rate))
    if_steep = xp.maximum(rate, 0) + xp.log(-xp.expm1(-steepness) / steepness)
    if_flat = rate / 2 + rate**2 / 24
    return xp.where(is_flat, if_flat, if_steep)


def merge_nodes(xp: Namespace, low: Array, high: Array, *groups: Array) -> Array:
    """Return one sorted grid from `low` to `high`, with all the nodes of several groups.

    A node outside the range moves to its end, and is not dropped, because under JAX a shape cannot depend on a value.

    Args:
        xp: `numpy` or `jax.numpy`.
        low: The first node.
        high: The last node.
        *groups: One-dimensional arrays of further nodes, in any order.
    """
    ends = xp.stack([xp.asarray(low), xp.asarray(high)])
    nodes = xp.concatenate([ends, *groups])
    capped = xp.where(nodes >= high, high, nodes)
    return xp.sort(xp.where(nodes <= low, low, capped))


def log_spaced(xp: Namespace, low: Array, high: Array, count: int = 1024) -> Array:
    """Return the inner nodes of a grid that is even in the logarithm. `merge_nodes` adds the exact ends.

    Args:
        xp: `numpy` or `jax.numpy`.
        low: The grid's first node, which is positive.
        high: Its last node.
        count: How many nodes it has with both ends, so two fewer are returned.
    """
    return low * xp.exp(xp.log(high / low) * evenly_spaced(0, 1, count)[1:-1])


class _Cell(NamedTuple):
    """The interval between two neighbouring nodes. Each field has one value for every point that was looked up.

    A point's `position` in its cell runs from 0 at the start to 1 at the end.
    """

    start: Array
    width: Array
    share_below: Array  # of the whole distribution
    share: Array  # the cell's own
    left_weight: Array  # the density at its start, over the sum of the densities at both its ends


class Gridded:
    """A distribution whose density is linear between nodes, and zero outside them.

    Args:
        xp: `numpy` or `jax.numpy`.
        nodes: A sorted one-dimensional grid. Nodes may coincide.
        log_density: ln of the density at each node, in any normalisation.

    Attributes:
        nodes: The grid.
        log_norm: ln of the integral of the density that was given.
    """

    def __init__(self, xp: Namespace, nodes: Array, log_density: Array) -> None:
        self._xp = xp
        self.nodes = nodes

        log_scale = stop_gradient(xp.max(log_density))  # it cancels, so it needs no derivative
        density = xp.exp(log_density - log_scale)
        sum_at_ends = density[:-1] + density[1:]
        widths = xp.diff(nodes)
        areas = widths * sum_at_ends / 2

        # The smallest divisor. The derivative of a ratio squares it, and that square must not underflow.
        self._floor = xp.finfo(areas.dtype).tiny ** 0.5
        total_area = xp.maximum(xp.sum(areas), self._floor)
        self.log_norm = log_scale + xp.log(total_area)

        shares = areas / total_area
        left_weights = density[:-1] / xp.maximum(sum_at_ends, self._floor)
        self._cumulative = xp.concatenate([xp.zeros(1), xp.cumsum(shares)])
        # One table, with a row for each field of _Cell, so that a single `take` fetches them all.
        self._cell_table = xp.stack([nodes[:-1], widths, self._cumulative[:-1], shares, left_weights])

    def density(self, x: Array) -> Array:
        """Return the normalised density at each `x`, which must lie within the nodes."""
        cell, position = self._locate_value(x)
        return self._density_in(cell, position)

    def cdf(self, x: Array, nodes_below: Array = None) -> Array:
        """Return the share of the distribution that lies below each x.

        Args:
            x: The values.
            nodes_below: How many nodes lie at or below each, if the caller can tell that without a search.
        """
        cell, position = self._locate_value(x, nodes_below)
        left = cell.left_weight
        return cell.share_below + cell.share * position * (2 * left + (1 - 2 * left) * position)

    def quantile(self, u: Array) -> Array:
        """Return the values below which each share `u`, from 0 to 1, of the distribution lies."""
        cell, position = self._locate_share(u)
        return cell.start + position * cell.width

    def quantile_and_density(self, u: Array) -> tuple[Array, Array]:
        """Return `quantile(u)`, and the normalised density there, from one search of the grid."""
        cell, position = self._locate_share(u)
        return cell.start + position * cell.width, self._density_in(cell, position)

    def quantile_with_uniform(self, u: Array, uniform_weight: Array) -> Array:
        """Return the quantiles of a mixture of this distribution and one that is uniform over the same range.

        Args:
            u: A one-dimensional array of numbers from 0 to 1.
            uniform_weight: The uniform distribution's share of the mixture. It is one number, or one for each `u`.
        """
        xp = self._xp
        span = self.nodes[-1] - self.nodes[0]
        cell = self._cell_at(self._search_mixture(u, uniform_weight, span))

        uniform_share = uniform_weight * cell.width / span
        gridded_share = (1 - uniform_weight) * cell.share
        share = xp.maximum(uniform_share + gridded_share, self._floor)
        share_below = uniform_weight * (cell.start - self.nodes[0]) / span + (1 - uniform_weight) * cell.share_below
        left_weight = (uniform_share / 2 + gridded_share * cell.left_weight) / share
        return cell.start + cell.width * _position_in_cell(xp, (u - share_below) / share, left_weight)

    def with_equal_parts(self, edges: Array) -> Self:
        """Return a distribution that has this shape between each two `edges`, and the same share between any two.

        Even a part that holds next to nothing of this distribution then has precise quantiles. This needs NumPy.

        Args:
            edges: Some of the nodes, in rising order, from the first to the last.
        """
        cells = _Cell(*self._cell_table)
        part_of_cell = self._search(edges, cells.start)
        shares_by_part = np.bincount(part_of_cell, cells.share)
        shares = cells.share / np.maximum(shares_by_part[part_of_cell], np.finfo(float).tiny) / (len(edges) - 1)

        equalised = copy.copy(self)
        equalised._cumulative = np.append(0, np.cumsum(shares))
        equalised._cell_table = np.stack(cells._replace(share_below=equalised._cumulative[:-1], share=shares))
        return equalised

    def _search_mixture(self, u: Array, uniform_weight: Array, span: Array) -> Array:
        """Return the index of the cell that holds each quantile of a mixture with a uniform distribution."""
        xp = self._xp
        uniform_excess = (self.nodes - self.nodes[0]) / span - self._cumulative
        if not np.ndim(uniform_weight):
            return self._search(self._cumulative + uniform_weight * uniform_excess, u)

        # Each u has its own mixture, so there is no one table for `searchsorted`. This binary search sets the bits of
        # every index at once, from the highest bit down. An index past the last node reads that node.
        last_cell = len(self.nodes) - 2
        bits = last_cell.bit_length()

        def try_next_bit(step: Array, index: Array) -> Array:
            stride = 1 << (bits - 1 - step)
            trial = index + stride
            gridded_share = self._cumulative.take(trial, mode="clip")
            share_below = gridded_share + uniform_weight * uniform_excess.take(trial, mode="clip")
            return index + stride * (share_below <= u)  # a product is quicker than `where`

        return xp.minimum(fori_loop(xp, bits, try_next_bit, xp.zeros(len(u), int)), last_cell)

    def _locate_value(self, x: Array, nodes_below: Array = None) -> tuple[_Cell, Array]:
        """Return the cell that holds each x, and its position in that cell."""
        xp = self._xp
        if nodes_below is None:
            cell = self._cell_at(self._search(self.nodes, x))
        else:
            cell = _Cell(*take_from_each_row(xp, self._cell_table, nodes_below - 1))
        position = (x - cell.start) / xp.maximum(cell.width, _NARROWEST_CELL)
        return cell, xp.clip(position, 0, 1)

    def _locate_share(self, u: Array) -> tuple[_Cell, Array]:
        """Return the cell that holds each quantile, and its position in that cell."""
        xp = self._xp
        cell = self._cell_at(self._search(self._cumulative, u))
        share_of_cell = (u - cell.share_below) / xp.maximum(cell.share, self._floor)
        return cell, _position_in_cell(xp, share_of_cell, cell.left_weight)

    def _search(self, edges: Array, x: Array) -> Array:
        """Return the index of the interval between sorted `edges` that holds each x, or of the nearest interval."""
        if self._xp is np and np.ndim(x) == 1 and len(x) > _WORTH_A_LOOKUP and edges[-1] > edges[0]:
            return _search_by_lookup(edges, x)
        return self._xp.searchsorted(edges[1:-1], x, side="right")

    def _cell_at(self, index: Array) -> _Cell:
        return _Cell(*self._cell_table.take(index, axis=1, mode="clip"))

    def _density_in(self, cell: _Cell, position: Array) -> Array:
        """Return the normalised density at a position in a cell."""
        relative_to_mean = 2 * (cell.left_weight + (1 - 2 * cell.left_weight) * position)
        return relative_to_mean * cell.share / self._xp.maximum(cell.width, self._floor)


def _position_in_cell(xp: Namespace, share_of_cell: Array, left_weight: Array) -> Array:
    """Return the position, from 0 to 1, below which some share of a cell lies.

    The density runs linearly from 2 `left_weight` to 2 (1 − `left_weight`), so this is the root of a quadratic. It is
    written in the form that stays precise when the density is flat.
    """
    share = xp.minimum(xp.maximum(share_of_cell, 0), 1)
    discriminant = left_weight * left_weight + (1 - 2 * left_weight) * share
    return share / (left_weight + safe_sqrt(xp, discriminant))


def _search_by_lookup(edges: Array, x: Array) -> Array:
    """Return what `Gridded._search` does. A lookup table settles most of the values, and is quicker than a search."""
    inner_edges = edges[1:-1]

    def bin_of(values: Array) -> Array:
        # The fourth root crowds the bins towards the start, as a grid that is even in the logarithm crowds its nodes.
        way_through = (values - edges[0]) / (edges[-1] - edges[0])
        way_through = np.fmin(np.fmax(way_through, 0), 1, dtype=np.float32)  # unlike `clip`, these remove NaN
        return (_LOOKUP_BINS * np.sqrt(np.sqrt(way_through))).astype(int)

    edges_in_earlier_bins = np.cumsum(np.bincount(bin_of(inner_edges) + 1, minlength=_LOOKUP_BINS + 1))
    index: Array = edges_in_earlier_bins.take(bin_of(x))

    # That is the answer, unless an edge in a value's own bin lies at or below it.
    unsettled = np.flatnonzero(np.append(inner_edges, np.inf).take(index) <= x)
    index[unsettled] = np.searchsorted(inner_edges, x[unsettled], side="right")
    return index
