"""The detection probability P, averaged over whichever angles each binary lacks, for binaries that may be traced.

The graphs and nodes are those that `gwpdet.network.averaging` chooses, and that module explains patterns and tiers. But
rows cannot be sorted into groups when their values are unknown. So every pair of a row and one of its nodes is given a
number, and a loop runs through those *pairs* in chunks. It stops after the last, so each row costs only its own nodes.

A row's *case* is one number that stands for its pattern and its tier. It is an index into tables of the quadratures.
"""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gwpdet.arrays import Array, namespace_of
from gwpdet.binaries.isotropy import MOST_NODES, node_at, product_rule, sobol_nodes
from gwpdet.binaries.table import ANGLES, EXTRINSIC_ANGLES, TILTS, Binaries
from gwpdet.integrations.jax.graph import JAX
from gwpdet.network.averaging import (
    ANGLE_BITS,
    PATTERN_COUNT,
    TIER_COUNT,
    Quadrature,
    angle_names,
    missing_angles,
    quadrature_for,
    tilt_tiers,
)
from gwpdet.network.card import GraphKind
from gwpdet.network.observation import Observation

_MOST_PAIRS_IN_A_CHUNK = 2**14
_USABLE_SHARE_OF_INTEGERS = 0.9  # the pairs are counted in floats, and the last chunk runs past them, so leave a margin

# Takes the columns, the cases and the node numbers of some pairs, and returns their terms. The pairs are the last axis.
_Term = Callable[[Array, Array, Array], Array]
# Takes the columns, the cases and the node counts of some rows, and returns their sums. The rows are the last axis.
_SumOverNodes = Callable[[Array, Array, Array], Array]


def averaged_by_run(family: Observation, binaries: Binaries) -> Array:
    """Return each run's P, averaged over the missing angles, of shape (runs, binaries).

    Args:
        family: One of an observation's `families`.
        binaries: The binaries, whose columns may be traced. A missing angle is a column of None, or NaN in a row.
    """
    patterns = missing_angles(binaries)
    return _compiled_average(family, _possible_patterns(binaries, patterns), binaries.columns(), patterns)


def _possible_patterns(binaries: Binaries, patterns: Array) -> tuple[int, ...]:
    """Return the patterns that the rows may have, in increasing order. Only what those need is compiled."""
    if namespace_of(patterns) is np:
        return tuple(np.unique(patterns).tolist())
    certain_bits = sum(ANGLE_BITS[angle] for angle in EXTRINSIC_ANGLES if getattr(binaries, angle) is None)
    return tuple(pattern for pattern in range(PATTERN_COUNT) if pattern & certain_bits == certain_bits)


@partial(jax.jit, static_argnums=(0, 1))
def _compiled_average(
    family: Observation, possible_patterns: tuple[int, ...], columns: dict[str, Array], patterns: Array
) -> Array:
    """Return what `averaged_by_run` does. It is compiled for each family and each set of possible patterns."""
    cases = _Cases(family, possible_patterns)
    pattern_indices = jnp.searchsorted(np.array(possible_patterns), patterns.astype(int), method="compare_all")
    case_of_row = pattern_indices * TIER_COUNT + tilt_tiers(jnp, family, Binaries(**columns), patterns)
    # The cases now say which angles are missing. Their NaNs go, because they would spread to the derivatives.
    column_matrix = jnp.stack([jnp.where(jnp.isnan(column), 0.0, column) for column in columns.values()])

    def weighted_probability(graph: GraphKind, pair_columns: Array, case: Array, node: Array) -> Array:
        binaries = Binaries(**dict(zip(columns, pair_columns, strict=True)))
        at_nodes, weight = cases.at_nodes(graph, binaries, case, node)
        return weight * family.by_run(graph, at_nodes, JAX)[:, 0]

    # Each graph has a loop of its own, in which the rows that another graph serves have no nodes.
    row_count = len(patterns)
    probability = jnp.zeros((len(family.runs), row_count))
    if row_count == 0:
        return probability
    for graph in cases.graphs:
        node_counts = cases.node_counts(graph)
        fewest_nodes = int(node_counts[node_counts > 0].min())
        chunk_size = min(row_count * fewest_nodes, _MOST_PAIRS_IN_A_CHUNK)
        sum_over_nodes = _make_sum_over_nodes(partial(weighted_probability, graph), chunk_size)
        probability += sum_over_nodes(column_matrix, case_of_row, jnp.asarray(node_counts)[case_of_row])
    return probability


class _AngleTable(NamedTuple):
    """One angle's values and weights at the nodes of every case.

    At node n of case c, they are at the index `starts[c] + n // strides[c] % orders[c]`. A case that does not average
    over this angle has a start of 0, where there is a placeholder with a weight of 1.
    """

    values: Array
    weights: Array
    starts: Array
    strides: Array
    orders: Array


class _Cases:
    """The quadrature of each possible pattern at each tier, numbered as the pattern's index × TIER_COUNT + the tier."""

    def __init__(self, family: Observation, possible_patterns: tuple[int, ...]) -> None:
        self._quadratures: list[Quadrature] = []
        self._lacks_phi_12: list[bool] = []
        for pattern in possible_patterns:
            missing = angle_names(pattern)
            for tier in range(TIER_COUNT):
                self._quadratures.append(quadrature_for(family, missing, tier))
                self._lacks_phi_12.append("phi_12" in missing)
        self.graphs = list(dict.fromkeys(quadrature.graph for quadrature in self._quadratures))

    def node_counts(self, graph: GraphKind) -> Array:
        """Return the number of nodes in each case, with zero for the cases that another graph serves."""
        counts = []
        for quadrature in self._quadratures:
            if quadrature.graph != graph:
                counts.append(0)
            elif quadrature.orders is None:
                counts.append(MOST_NODES)
            else:
                counts.append(math.prod(quadrature.orders))
        return np.array(counts)

    def at_nodes(self, graph: GraphKind, binaries: Binaries, case: Array, node: Array) -> tuple[Binaries, Array]:
        """Return each pair's binary, with its missing angles set to those of its node, and that node's weight."""
        angles = {}
        weight = jnp.ones(())
        for angle in ANGLES:
            column = getattr(binaries, angle)
            if column is None and (graph == "full" or angle in TILTS):
                column = jnp.zeros(len(binaries))  # the graph needs a value, and any will do where it does not matter
            if any(_has_nodes_in(quadrature, graph, angle) for quadrature in self._quadratures):
                table = self._angle_table(graph, angle)
                start = table.starts[case]
                index = start + node // table.strides[case] % table.orders[case]
                column = jnp.where(start > 0, table.values[index], column)
                weight = weight * table.weights[index]
            angles[angle] = column

        if graph != "full" and binaries.phi_12 is not None:
            # The other graphs average over phi_12 by themselves, wherever it is NaN.
            lacks_phi_12 = jnp.asarray(np.array(self._lacks_phi_12))[case]
            angles["phi_12"] = jnp.where(lacks_phi_12, jnp.nan, binaries.phi_12)
        return binaries.replace(**angles), weight

    def _angle_table(self, graph: GraphKind, angle: str) -> _AngleTable:
        """Return the table of one angle's nodes, for the cases that this graph serves."""
        values = [np.zeros(1)]
        weights = [np.ones(1)]
        starts = np.zeros(len(self._quadratures), dtype=int)
        strides = np.ones_like(starts)
        orders = np.ones_like(starts)

        start_of_nodes: dict[Hashable, int] = {}  # many cases have the same nodes, which are stored once
        for case, quadrature in enumerate(self._quadratures):
            if not _has_nodes_in(quadrature, graph, angle):
                continue
            axis = quadrature.angles.index(angle)
            if quadrature.orders is None:
                # Every angle of a Sobol rule is indexed by the node's own number, so its stride stays 1.
                key: Hashable = ("sobol", len(quadrature.angles), axis)
                orders[case] = MOST_NODES
            else:
                key = ("product", quadrature.orders[axis])
                orders[case] = quadrature.orders[axis]
                strides[case] = math.prod(quadrature.orders[:axis])

            if key not in start_of_nodes:
                start_of_nodes[key] = sum(len(stored) for stored in values)
                new_values, new_weights = _nodes_along(quadrature, axis)
                values.append(new_values)
                weights.append(new_weights)
            starts[case] = start_of_nodes[key]

        return _AngleTable(
            values=jnp.asarray(np.concatenate(values)),
            weights=jnp.asarray(np.concatenate(weights)),
            starts=jnp.asarray(starts),
            strides=jnp.asarray(strides),
            orders=jnp.asarray(orders),
        )


def _has_nodes_in(quadrature: Quadrature, graph: GraphKind, angle: str) -> bool:
    """Return whether a quadrature evaluates this graph, at nodes in this angle."""
    return quadrature.graph == graph and angle in quadrature.angles


def _nodes_along(quadrature: Quadrature, axis: int) -> tuple[Array, Array]:
    """Return the values and the weights of one of a quadrature's angles. A node's weight is the product of these."""
    angle = quadrature.angles[axis]
    if quadrature.orders is not None:
        rule = product_rule((angle,), (quadrature.orders[axis],))
        return rule.nodes[angle], rule.weights
    values = node_at(angle, sobol_nodes(len(quadrature.angles))[axis])
    weight = 1 / MOST_NODES if axis == 0 else 1.0  # the first angle carries the whole weight of a Sobol point
    return values, np.full(MOST_NODES, weight)


def _make_sum_over_nodes(term: _Term, chunk_size: int) -> _SumOverNodes:
    """Return a function that sums a term over each row's nodes, and that JAX can differentiate by the columns."""

    @jax.custom_jvp
    def sum_over_nodes(columns: Array, cases: Array, node_counts: Array) -> Array:
        # The pairs of row r are numbered from first_pairs[r] up to, but not including, pair_ends[r].
        pair_ends = jnp.cumsum(node_counts)
        first_pairs = pair_ends - node_counts
        pair_count = pair_ends[-1]
        row_count = len(node_counts)

        def add_chunk(chunk_number: Array, sums: Array) -> Array:
            pairs = chunk_number * chunk_size + jnp.arange(chunk_size)
            # The last chunk runs past the last pair. Its spare places take the last row, and add nothing.
            rows = jnp.minimum(jnp.searchsorted(pair_ends, pairs, side="right"), row_count - 1)
            terms = term(columns[:, rows], cases[rows], pairs - first_pairs[rows])
            return sums.at[..., rows].add(jnp.where(pairs < pair_count, terms, 0))

        blank_columns = jnp.zeros((len(columns), chunk_size), columns.dtype)
        blank_cases = jnp.zeros(chunk_size, cases.dtype)
        blank_nodes = jnp.zeros(chunk_size, node_counts.dtype)
        chunk_of_terms = jax.eval_shape(term, blank_columns, blank_cases, blank_nodes)
        zeros = jnp.zeros((*chunk_of_terms.shape[:-1], row_count), chunk_of_terms.dtype)

        chunk_count = (pair_count + chunk_size - 1) // chunk_size
        sums = jax.lax.fori_loop(0, chunk_count, add_chunk, zeros)
        # JAX's integers have 32 bits by default. If the pairs' numbers overflowed them, the sums are wrong.
        most_pairs = _USABLE_SHARE_OF_INTEGERS * jnp.iinfo(pair_ends.dtype).max
        return jnp.where(node_counts.astype(float).sum() < most_pairs, sums, jnp.nan)

    def term_and_slopes(columns: Array, cases: Array, nodes: Array) -> Array:
        """Return each pair's term and then its slope by each column, along a new axis before that of the pairs."""

        def total_and_terms(columns: Array) -> tuple[Array, Array]:
            # A term depends only on its own pair's columns, so the gradient of the total holds every pair's slopes.
            terms = term(columns, cases, nodes)
            return terms.sum(axis=-1), terms

        slopes, terms = jax.jacrev(total_and_terms, has_aux=True)(columns)
        return jnp.concatenate([terms[..., None, :], slopes], axis=-2)

    @sum_over_nodes.defjvp
    def sums_and_their_change(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        """Sum the slopes along with the terms, because JAX cannot run a loop of unknown length in reverse."""
        sums_and_slopes = _make_sum_over_nodes(term_and_slopes, chunk_size)(*primals)
        sums = sums_and_slopes[..., 0, :]
        slopes = sums_and_slopes[..., 1:, :]
        change_in_columns = tangents[0]
        return sums, (slopes * change_in_columns).sum(axis=-2)

    return sum_over_nodes
