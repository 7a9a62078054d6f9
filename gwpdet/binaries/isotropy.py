"""Angles that were left out: random draws for them, and quadrature rules to average over them.

An angle is named as its column of `Binaries` is. It is either a cosine or sine, or periodic and in radians.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import ANGLES, TILTS, Binaries

MOST_NODES = 8192  # A product rule may have this many nodes, and a Sobol rule always does.

_PERIODS = {"polarization_angle": math.pi, "right_ascension": 2 * math.pi, "phi_12": 2 * math.pi}

# The number of nodes in each angle. It is odd for periodic angles, so that the harmonics of 2 and 4 do not alias.
_ORDERS = {
    "cos_inclination": 12,
    "sin_declination": 14,
    "polarization_angle": 9,
    "right_ascension": 7,
    "phi_12": 7,
}

# Philox makes four numbers for each step of its counter, so a row's seven angles take two steps.
_NUMBERS_PER_STEP = 4
_STEPS_PER_ROW = 2


def isotropic(angle: str, u: Array) -> Array:
    """Map uniform numbers to an angle's isotropic distribution.

    Args:
        angle: The angle's name.
        u: Numbers from 0 to 1, of any shape.
    """
    if angle in _PERIODS:
        return _PERIODS[angle] * u
    return 2 * u - 1


def draw_missing(binaries: Binaries, seed: int, first_row: int) -> Binaries:
    """Return the binaries, with an isotropic draw for each angle that they leave out.

    A draw depends only on the seed and on the row's number, so it is the same wherever a table is cut into parts.

    Args:
        binaries: One part of a table.
        seed: The seed of the whole table.
        first_row: The number of this part's first row in the whole table.
    """
    generator = np.random.Generator(np.random.Philox(key=seed, counter=_STEPS_PER_ROW * first_row))
    uniform = generator.random((len(binaries), _STEPS_PER_ROW * _NUMBERS_PER_STEP))
    filled = {}
    for index, angle in enumerate(ANGLES):
        column = getattr(binaries, angle)
        draws = isotropic(angle, uniform[:, index])
        filled[angle] = draws if column is None else np.where(np.isnan(column), draws, column)
    return binaries.replace(**filled)


@dataclass(frozen=True)
class QuadratureRule:
    """A quadrature rule for an isotropic average over some angles.

    Attributes:
        nodes: For each angle, its value at every node.
        weights: Each node's weight. They sum to one.
    """

    nodes: dict[str, Array]
    weights: Array


@cache
def orders_for(
    angles: tuple[str, ...], tilt_orders: tuple[int, int], declination_nodes: int | None = None
) -> tuple[int, ...] | None:
    """Return the number of nodes in each angle of a product rule, or None if that rule would exceed MOST_NODES.

    Args:
        angles: The angles to average over.
        tilt_orders: The numbers of nodes for the first and the second body's tilt.
        declination_nodes: The number for the declination, in place of the usual one.
    """
    order_by_angle = _ORDERS | dict(zip(TILTS, tilt_orders, strict=True))
    if declination_nodes:
        order_by_angle["sin_declination"] = declination_nodes
    orders = tuple(order_by_angle[angle] for angle in angles)
    return orders if math.prod(orders) <= MOST_NODES else None


def rule_for(angles: tuple[str, ...], orders: tuple[int, ...] | None) -> QuadratureRule:
    """Return the product rule of these `orders` for some `angles`, or one of fixed Sobol points if they are None."""
    if orders is None:
        return _sobol_rule(angles)
    return product_rule(angles, orders)


@cache
def sobol_nodes(dimensions: int) -> Array:
    """Return fixed Sobol points in a unit cube of so many `dimensions`, with the shape (dimensions, MOST_NODES)."""
    from scipy.stats import qmc  # slow to import

    return qmc.Sobol(dimensions, rng=0).random(MOST_NODES).T


@cache
def _sobol_rule(angles: tuple[str, ...]) -> QuadratureRule:
    points = sobol_nodes(len(angles))
    nodes = {angle: node_at(angle, u) for angle, u in zip(angles, points, strict=True)}
    return QuadratureRule(nodes, np.full(MOST_NODES, 1 / MOST_NODES))


@cache
def product_rule(angles: tuple[str, ...], orders: tuple[int, ...]) -> QuadratureRule:
    """Return a rule with a node at every combination of the angles' own nodes. The last angle varies fastest.

    Args:
        angles: The angles to average over.
        orders: The number of nodes in each.
    """
    nodes: dict[str, Array] = {}
    weights = np.ones(1)
    for angle, order in zip(angles, orders, strict=True):
        u, angle_weights = _rule_in_one_angle(angle, order)
        nodes = {earlier: np.repeat(values, order) for earlier, values in nodes.items()}
        nodes[angle] = np.tile(node_at(angle, u), len(weights))
        weights = np.outer(weights, angle_weights).ravel()
    return QuadratureRule(nodes, weights)


def _rule_in_one_angle(angle: str, order: int) -> tuple[Array, Array]:
    """Return nodes from 0 to 1 and their weights: evenly spaced if the angle is periodic, and else Gauss-Legendre."""
    if angle in _PERIODS:
        midpoints = (np.arange(order) + 0.5) / order
        return midpoints, np.full(order, 1 / order)
    x, weights = np.polynomial.legendre.leggauss(order)
    return (x + 1) / 2, weights / 2


def node_at(angle: str, u: Array) -> Array:
    """Return an `angle`'s values, in float32, at a rule's nodes `u`, which run from 0 to 1."""
    if angle == "cos_inclination":
        return u.astype(np.float32)  # Every feature set is even in cos ι, so half of its range is enough.
    return isotropic(angle, u).astype(np.float32)
