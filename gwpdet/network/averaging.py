"""P averaged over whichever angles each row lacks. What is done for a row depends on that row alone."""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from gwpdet.arrays import Array, Namespace
from gwpdet.binaries.isotropy import Rule, rule_for
from gwpdet.binaries.table import ANGLES, EXTRINSIC_ANGLES, TILTS, Binaries
from gwpdet.network.card import GraphKind
from gwpdet.network.model import Model

_EVALUATIONS_AT_ONCE = 32_000
_BIT = {angle: 1 << index for index, angle in enumerate(ANGLES)}
_TILT_BITS = sum(_BIT[tilt] for tilt in TILTS)
_PATTERNS = 1 << len(ANGLES)
_PRIMARY_ORDERS, _SECONDARY_ORDERS = (2, 3, 4, 5, 7, 10, 12, 16, 20, 24, 192), (2, 3, 4)
TILT_ORDERS = list(product(_PRIMARY_ORDERS, _SECONDARY_ORDERS))


@dataclass(frozen=True)
class Group:
    """Rows that lack the same angles."""

    rows: Array
    binaries: Binaries
    missing: tuple[str, ...]
    graph: GraphKind
    rule: Rule

    @property
    def evaluations(self) -> int:
        return len(self.binaries) * len(self.rule.weights)


def missing_angles(binaries: Binaries) -> Array:
    """For each row, a bit for each angle that is missing and matters."""
    bits = np.zeros(len(binaries), dtype=np.uint8)
    in_every_row = 0
    for angle in ANGLES:
        column = getattr(binaries, angle)
        if column is None and angle in EXTRINSIC_ANGLES:
            in_every_row |= _BIT[angle]
        elif column is None:
            bits |= np.uint8(_BIT[angle]) * _matters(binaries, angle)
        elif np.count_nonzero(lacking := np.isnan(column)):
            bits |= np.uint8(_BIT[angle]) * (lacking & _matters(binaries, angle))
    return bits | in_every_row


def _matters(binaries: Binaries, angle: str) -> Array:
    if angle in TILTS:
        return getattr(binaries, f"a_{angle[-1]}") > 0
    if angle != "phi_12":
        return True
    matters = np.minimum(binaries.a_1, binaries.a_2) > 0
    for cos_tilt in (binaries.cos_tilt_1, binaries.cos_tilt_2):
        if cos_tilt is not None:
            matters &= np.abs(cos_tilt) != 1
    return matters


@cache
def angle_names(bits: int) -> tuple[str, ...]:
    return tuple(angle for angle in ANGLES if bits & _BIT[angle])


def tilt_tier(xp: Namespace, binaries: Binaries) -> Array:
    """For each row, its place in TILT_ORDERS. It ignores distance, so that the average still falls with it.

    P varies more with the tilts as the spins grow and the masses part. The steps were measured on o3, to keep the
    quadrature within about half of the 1% that is promised.
    """
    q, a_1 = binaries.mass_ratio, binaries.a_1
    first = xp.searchsorted(xp.asarray([0.305, 0.555, 0.805]), a_1)
    first = first + ((q < 0.445) & (a_1 > 0.305)) + ((q < 0.295) & (a_1 > 0.555)) + 3 * (q < 0.215)
    first = first + ((binaries.mass_1_detector > 205) & (a_1 > 0.555))
    # The waveform jumps where the remnant's spin turns over, which matters when the merger is all that is in band.
    abrupt = (q < 0.125) & (a_1 > xp.where(q < 0.045, 0.105, 0.505)) & (binaries.mass_1_detector > 95)
    first = xp.where(abrupt, len(_PRIMARY_ORDERS) - 1, first)
    second = xp.searchsorted(xp.asarray([0.605, 0.905]), binaries.a_2 + 0.4 * (q < 0.215))
    return first * len(_SECONDARY_ORDERS) + second


def plan(model: Model, binaries: Binaries, bits: Array, wanted: Array) -> list[Group]:
    """Sort the wanted rows into groups by their `missing_angles`, so the cost is known before it is spent."""
    if len(bits) == 1 and wanted[0] and not (only := int(bits[0])) & _TILT_BITS:
        return [_group(model, binaries, slice(None), angle_names(only), 0)]  # sorting would cost a tenth of the answer
    keys = bits
    lacks_tilt = (bits & _TILT_BITS) > 0
    if lacks_tilt.any():
        keys = bits + _PATTERNS * tilt_tier(np, binaries) * lacks_tilt
    groups = []
    for key in np.flatnonzero(np.bincount(keys[wanted])).tolist():
        chosen = (keys == key) & wanted
        rows = slice(None) if chosen.all() else np.flatnonzero(chosen)
        part = binaries if isinstance(rows, slice) else binaries[rows]
        groups.append(_group(model, part, rows, angle_names(key % _PATTERNS), key // _PATTERNS))
    return groups


def _group(model: Model, binaries: Binaries, rows: Array, missing: tuple[str, ...], tier: int) -> Group:
    settled: dict[str, Array] = dict.fromkeys(missing)
    for angle in (*TILTS, "phi_12"):  # any value will do where they do not matter
        if angle in missing:
            continue
        column = getattr(binaries, angle)
        if column is None:
            settled[angle] = np.zeros(len(binaries))
        elif np.count_nonzero(lacking := np.isnan(column)):
            settled[angle] = np.where(lacking, 0, column)
    return Group(rows, binaries.replace(**settled), missing, *graph_and_rule(model, missing, tier))


def graph_and_rule(model: Model, missing: tuple[str, ...], tier: int) -> tuple[GraphKind, Rule]:
    first, second = TILT_ORDERS[tier]
    if not (model.has_average and set(EXTRINSIC_ANGLES) <= set(missing)):
        # One orientation has sharper edges than their mean.
        return "full", rule_for(missing, (max(2 * first, 12), 7))
    tilts = tuple(tilt for tilt in TILTS if tilt in missing)
    return "averaged", rule_for(tilts, (first, second) if len(tilts) == 2 else (2 * first + 2, 6))


def run_plan(model: Model, groups: list[Group], rows: int) -> Array:
    """The probabilities, with NaN in the rows that no group holds."""
    probability = np.full(rows, np.nan)
    for group in groups:
        probability[group.rows] = _mean(model, group)
    return probability


def _mean(model: Model, group: Group) -> Array:
    nodes = len(group.rule.weights)
    if nodes == 1:
        return model.run(group.graph, group.binaries)
    step = max(1, _EVALUATIONS_AT_ONCE // nodes)
    angles = {angle: values[:, None] for angle, values in group.rule.nodes.items()}
    means = []
    for start in range(0, len(group.binaries), step):
        values = model.run(group.graph, group.binaries[start : start + step].replace(**angles), nodes).reshape(
            nodes, -1
        )
        # A running sum has one order of addition, however many rows stand beside this one.
        means.append(np.cumsum(group.rule.weights[:, None] * values, axis=0)[-1])
    return np.minimum(np.concatenate(means), model.card.ceiling)
