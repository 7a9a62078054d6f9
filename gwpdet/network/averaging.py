"""P averaged over whichever angles each row lacks. What is done for a row depends on that row alone."""

from dataclasses import dataclass

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.isotropy import Rule, product_rule, rule_for
from gwpdet.binaries.table import ANGLES, EXTRINSIC_ANGLES, TILTS, Binaries
from gwpdet.network.card import GraphKind
from gwpdet.network.model import Model

_EVALUATIONS_AT_ONCE = 32_000
_BIT = {angle: 1 << index for index, angle in enumerate(ANGLES)}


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
    for angle in ANGLES:
        column = getattr(binaries, angle)
        lacking = True if column is None else np.isnan(column)
        if column is not None and not np.any(lacking):
            continue
        if angle in TILTS:
            lacking = lacking & (getattr(binaries, f"a_{angle[-1]}") > 0)
        elif angle == "phi_12":
            for magnitude, cos_tilt in ((binaries.a_1, binaries.cos_tilt_1), (binaries.a_2, binaries.cos_tilt_2)):
                lacking = lacking & (magnitude > 0) & (cos_tilt is None or np.abs(cos_tilt) != 1)
        bits |= np.uint8(_BIT[angle]) * lacking
    return bits


def angle_names(bits: int) -> tuple[str, ...]:
    return tuple(angle for angle in ANGLES if bits & _BIT[angle])


def plan(model: Model, binaries: Binaries, bits: Array, wanted: Array) -> list[Group]:
    """Sort the wanted rows into groups by their `missing_angles`, so the cost is known before it is spent."""
    groups = []
    for pattern in np.flatnonzero(np.bincount(bits[wanted])):
        chosen = (bits == pattern) & wanted
        rows = slice(None) if chosen.all() else np.flatnonzero(chosen)
        groups.append(_group(model, binaries[rows], rows, angle_names(int(pattern))))
    return groups


def _group(model: Model, binaries: Binaries, rows: Array, missing: tuple[str, ...]) -> Group:
    settled: dict[str, Array] = dict.fromkeys(missing)
    for angle in (*TILTS, "phi_12"):  # any value will do where they do not matter
        if angle not in missing:
            column = getattr(binaries, angle)
            settled[angle] = np.zeros(len(binaries)) if column is None else np.where(np.isnan(column), 0, column)
    return Group(rows, binaries.replace(**settled), missing, *graph_and_rule(model, missing))


def graph_and_rule(model: Model, missing: tuple[str, ...]) -> tuple[GraphKind, Rule]:
    if model.has_average and set(EXTRINSIC_ANGLES) <= set(missing):
        tilts = tuple(tilt for tilt in TILTS if tilt in missing)
        return "averaged", product_rule(tilts, (4, 3)[: len(tilts)])
    return "full", rule_for(missing)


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
        values = model.run(group.graph, group.binaries[start : start + step].replace(**angles)).reshape(nodes, -1)
        means.append(np.einsum("n,nr->r", group.rule.weights, values))
    return np.minimum(np.concatenate(means), model.card.ceiling)


def probability(model: Model, binaries: Binaries) -> Array:
    groups = plan(model, binaries, missing_angles(binaries), np.ones(len(binaries), dtype=bool))
    return run_plan(model, groups, len(binaries))
