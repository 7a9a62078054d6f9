"""The detection probability P, averaged over whichever angles each binary lacks.

A model has graphs that were trained to give the usual averages in one evaluation. Any other missing angle is averaged
by quadrature, at one evaluation for each node. Two things choose a row's graph and nodes:

- Its *pattern* is the set of angles that it lacks, held as one bit for each of `ANGLES`.
- Its *tier* says how finely any missing tilts are sampled. It is an index into `TILT_ORDERS`, or `ISOTROPIC_TIER`.

Both depend on that row alone, so an answer does not depend on how the rows are batched.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from gwpdet.arrays import Array, Namespace, could_be_any, namespace_of
from gwpdet.binaries.isotropy import QuadratureRule, orders_for, rule_for
from gwpdet.binaries.table import ANGLES, EXTRINSIC_ANGLES, TILTS, Binaries
from gwpdet.network.card import GraphKind
from gwpdet.network.observation import Observation
from gwpdet.network.tilt_rule import TILT_ORDERS

ANGLE_BITS = {angle: 1 << index for index, angle in enumerate(ANGLES)}
PATTERN_COUNT = 1 << len(ANGLES)
ISOTROPIC_TIER = len(TILT_ORDERS)  # for rows that the isotropic graph answers, with no nodes
TIER_COUNT = ISOTROPIC_TIER + 1

_TILT_BITS = sum(ANGLE_BITS[tilt] for tilt in TILTS)
_EXTRINSIC_BITS = sum(ANGLE_BITS[angle] for angle in EXTRINSIC_ANGLES)
_SKY_AND_POLARIZATION = set(EXTRINSIC_ANGLES) - {"cos_inclination"}
_EVALUATIONS_AT_ONCE = 48_000  # bounds the memory that the features of rows × nodes take


def missing_angles(binaries: Binaries) -> Array:
    """Return each row's pattern, which has a bit for each angle that is missing and that P depends on.

    Args:
        binaries: The binaries. A missing angle is a column of None, or NaN in a row.

    Returns:
        Unsigned integers of shape (binaries,). They are NumPy's unless they depend on one of JAX's columns.
    """
    patterns = np.zeros(len(binaries), dtype=np.uint8)
    bits_in_every_row = 0
    for angle, bit in ANGLE_BITS.items():
        column = getattr(binaries, angle)
        if column is None and angle in EXTRINSIC_ANGLES:
            bits_in_every_row |= bit
        elif column is None:
            patterns = patterns | np.uint8(bit) * _angle_matters(binaries, angle)
        else:
            is_missing = namespace_of(column).isnan(column)
            if could_be_any(is_missing):
                patterns = patterns | np.uint8(bit) * (is_missing & _angle_matters(binaries, angle))
    return patterns | bits_in_every_row


def _angle_matters(binaries: Binaries, angle: str) -> Array:
    """Return whether each binary's P depends on this angle."""
    if angle == "cos_tilt_1":
        return binaries.a_1 > 0
    if angle == "cos_tilt_2":
        return binaries.a_2 > 0
    if angle != "phi_12":
        return True
    # phi_12 is the angle between the spins' components in the orbital plane, so both bodies must have one.
    matters = (binaries.a_1 > 0) & (binaries.a_2 > 0)
    for cos_tilt in (binaries.cos_tilt_1, binaries.cos_tilt_2):
        if cos_tilt is not None:
            matters = matters & (abs(cos_tilt) != 1)
    return matters


@cache
def angle_names(bits: int) -> tuple[str, ...]:
    """Return the names of the angles in a pattern, in the order of `ANGLES`.

    Args:
        bits: One row's pattern, from `missing_angles`.
    """
    return tuple(angle for angle in ANGLES if bits & ANGLE_BITS[angle])


def tilt_tiers(xp: Namespace, family: Observation, binaries: Binaries, patterns: Array) -> Array:
    """Return each row's tier, which says how any missing tilts are averaged over.

    Args:
        xp: `numpy` or `jax.numpy`.
        family: One of an observation's `families`.
        binaries: The binaries.
        patterns: Their `missing_angles`.

    Returns:
        Integers of shape (binaries,). Each is an index into `TILT_ORDERS`, or `ISOTROPIC_TIER`.
    """
    region = family.card.isotropic_region
    if region is None or "isotropic" not in family.means:
        return family.tilt_rule.tiers(xp, binaries)

    is_isotropic = _lacks_every_angle(xp, binaries, patterns) & region.contains(binaries)
    if not could_be_any(~is_isotropic):
        return xp.full(len(patterns), ISOTROPIC_TIER)
    return xp.where(is_isotropic, ISOTROPIC_TIER, family.tilt_rule.tiers(xp, binaries))


def _lacks_every_angle(xp: Namespace, binaries: Binaries, patterns: Array) -> Array:
    """Return which rows give no tilt, and no other angle that matters."""
    has_spin_1 = binaries.a_1 > 0
    has_spin_2 = binaries.a_2 > 0
    spin_bits = (
        ANGLE_BITS["cos_tilt_1"] * has_spin_1
        + ANGLE_BITS["cos_tilt_2"] * has_spin_2
        + ANGLE_BITS["phi_12"] * (has_spin_1 & has_spin_2)
    )
    lacks_all = patterns == _EXTRINSIC_BITS + spin_bits
    # A tilt that is given at zero spin does not change P, but it still sets the derivative by that spin.
    for cos_tilt in (binaries.cos_tilt_1, binaries.cos_tilt_2):
        if cos_tilt is not None:
            lacks_all = lacks_all & xp.isnan(cos_tilt)
    return lacks_all


class Quadrature(NamedTuple):
    """How the rows of one pattern and tier are averaged.

    Args:
        graph: The graph to evaluate.
        angles: The missing angles that the graph does not average over by itself.
        orders: The number of nodes in each of those angles. It is None if their product would be too large, and
            fixed Sobol points are used instead.
    """

    graph: GraphKind
    angles: tuple[str, ...]
    orders: tuple[int, ...] | None


def quadrature_for(family: Observation, missing: tuple[str, ...], tier: int) -> Quadrature:
    """Choose the graph that averages over the most of the missing angles, and the nodes for the rest.

    Args:
        family: One of an observation's `families`.
        missing: The names of the angles that the rows lack.
        tier: The rows' tier, from `tilt_tiers`.
    """
    if tier == ISOTROPIC_TIER:
        if "isotropic" in family.means and set(missing) > set(EXTRINSIC_ANGLES):
            return Quadrature("isotropic", angles=(), orders=())
        tier = 0  # a real row gets here only if it has no spin, and so no tilt to average over
    order_1, order_2 = TILT_ORDERS[tier]

    graph: GraphKind = "averaged" if "cos_inclination" in missing else "inclined"
    if graph not in family.means or not set(missing) >= _SKY_AND_POLARIZATION:
        # P at one orientation has sharper edges than its mean over orientations, so it needs about twice the nodes.
        tilt_orders = (max(2 * order_1, 12), max(2 * order_2 - 4, 7))
        return Quadrature("full", missing, orders_for(missing, tilt_orders, family.card.declination_nodes))

    if graph == "inclined":
        # P at one inclination is sharper too, though less so.
        order_1 += 1
        order_2 += 1
    missing_tilts = tuple(tilt for tilt in TILTS if tilt in missing)
    if len(missing_tilts) == 1:
        # No average over the other tilt smooths P, so this one needs more nodes.
        order_1 = 2 * order_1 + 2
        order_2 = max(2 * order_2 - 4, 6)
    return Quadrature(graph, missing_tilts, orders_for(missing_tilts, (order_1, order_2)))


@dataclass(frozen=True)
class _Group:
    """Rows of one pattern and tier, which one family of runs averages with one graph and one set of nodes."""

    family: Observation
    rows: Array | slice  # where they are in the whole table
    binaries: Binaries  # those rows alone, with None for each angle that they lack
    graph: GraphKind
    rule: QuadratureRule

    @property
    def evaluations(self) -> int:
        """The number of evaluations of the network that these rows take, in all of the family's runs."""
        return len(self.family.runs) * len(self.binaries) * len(self.rule.weights)

    def by_run(self) -> Array:
        """Return the averaged P, of shape (runs, binaries)."""
        node_count = len(self.rule.weights)
        if node_count == 1:
            return self.family.by_run(self.graph, self.binaries)[:, 0]

        rows_at_once = max(1, _EVALUATIONS_AT_ONCE // node_count)
        angles_at_nodes = {angle: values[:, None] for angle, values in self.rule.nodes.items()}
        averages = []
        for start in range(0, len(self.binaries), rows_at_once):
            at_nodes = self.binaries[start : start + rows_at_once].replace(**angles_at_nodes)
            terms = self.rule.weights[:, None] * self.family.by_run(self.graph, at_nodes)
            averages.append(_sum_over_nodes(terms))
        ceilings = [[run.ceiling] for run in self.family.runs]
        return np.minimum(np.hstack(averages), ceilings)  # the sum may round past a ceiling


def _sum_over_nodes(terms: Array) -> Array:
    """Add up terms of shape (runs, nodes, binaries), one node after another.

    The order in which `np.sum` adds depends on the array's shape, so a row's last digits would depend on how many rows
    stand beside it. Both of the ways below add in one order, and each is the quicker for its shape.
    """
    _, node_count, row_count = terms.shape
    if node_count < row_count:
        return sum(terms.swapaxes(0, 1))
    return np.cumsum(terms, axis=1)[:, -1]


def _sort_into_groups(
    family: Observation, binaries: Binaries, patterns: Array, wanted: Array, precise_tail: bool
) -> list[_Group]:
    """Return a group for each pair of a pattern and a tier that the wanted rows have."""
    if len(patterns) == 1 and wanted[0]:
        pattern = int(patterns[0])
        if not pattern & _TILT_BITS:
            # For a single binary, the sorting below would take a tenth of the time of the whole answer.
            return [_make_group(family, binaries, slice(None), pattern, tier=0)]

    # A row's key is tier × PATTERN_COUNT + pattern. A row that lacks no tilt is left in tier 0.
    keys = patterns
    lacks_tilt = (patterns & _TILT_BITS) > 0
    if lacks_tilt.any():
        tiers = family.tilt_rule.tiers(np, binaries) if precise_tail else tilt_tiers(np, family, binaries, patterns)
        keys = patterns + PATTERN_COUNT * tiers * lacks_tilt

    groups = []
    distinct_keys = np.flatnonzero(np.bincount(keys[wanted]))  # as np.unique gives, without a sort
    for key in distinct_keys.tolist():
        tier, pattern = divmod(key, PATTERN_COUNT)
        is_in_group = (keys == key) & wanted
        if is_in_group.all():  # then no column need be copied
            groups.append(_make_group(family, binaries, slice(None), pattern, tier))
        else:
            rows = np.flatnonzero(is_in_group)
            groups.append(_make_group(family, binaries[rows], rows, pattern, tier))
    return groups


def _make_group(family: Observation, binaries: Binaries, rows: Array | slice, pattern: int, tier: int) -> _Group:
    """Return the group of these binaries, which all have this pattern and tier."""
    missing = angle_names(pattern)
    quadrature = quadrature_for(family, missing, tier)
    angles: dict[str, Array] = dict.fromkeys(missing, None)

    # A spin angle that was left out but does not matter is not in the pattern. Any value will do for it.
    needed_angles = (*TILTS, "phi_12") if quadrature.graph == "full" else TILTS
    for angle in needed_angles:
        if angle in missing:
            continue
        column = getattr(binaries, angle)
        if column is None:
            angles[angle] = np.zeros(len(binaries))
            continue
        is_left_out = np.isnan(column)
        if np.count_nonzero(is_left_out):
            angles[angle] = np.where(is_left_out, 0, column)

    rule = rule_for(quadrature.angles, quadrature.orders)
    return _Group(family, rows, binaries.replace(**angles), quadrature.graph, rule)


class Plan:
    """The work of averaging P for some binaries, sorted and counted before any of it is done.

    Args:
        model: The run or the sum of runs.
        binaries: The binaries, as NumPy columns.
        bits: Their `missing_angles`.
        wanted: Which rows to answer, as booleans of shape (binaries,).
        precise_tail: Whether to average over tilts by quadrature even where the isotropic graph holds. That graph's
            absolute error is as small, but it can be off by 5% of a P that is below 0.001.

    Attributes:
        evaluations: The number of evaluations of the network that the work will take.
    """

    def __init__(
        self, model: Observation, binaries: Binaries, bits: Array, wanted: Array, precise_tail: bool = False
    ) -> None:
        self._model = model
        self._row_count = len(bits)
        self._groups: list[_Group] = []
        for family in model.families:
            self._groups += _sort_into_groups(family, binaries, bits, wanted, precise_tail)
        self.evaluations = sum(group.evaluations for group in self._groups)

    def by_run(self) -> Array:
        """Return each run's P, of shape (runs, binaries), with NaN in the rows that are not wanted."""
        runs = self._model.runs
        probability = np.full((len(runs), self._row_count), np.nan)
        for group in self._groups:
            for run, averages in zip(group.family.runs, group.by_run(), strict=True):
                probability[runs.index(run), group.rows] = averages
        return probability

    def run(self) -> Array:
        """Return P over the whole observing time, of shape (binaries,), with NaN in the rows that are not wanted."""
        return self._model.mean_over_runs(self.by_run())
