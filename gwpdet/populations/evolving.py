"""Masses that evolve: any number of a mass model may be a line in redshift.

The model is worked out at fixed redshifts, the anchors, and its quantiles or densities are interpolated between them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import create_model

from gwpdet.arrays import Array, Namespace, locate, map_over
from gwpdet.populations import distributions as d
from gwpdet.populations.mass import Boost, MassModel
from gwpdet.populations.parameters import Constraints, Context, Line, at, bounds, require
from gwpdet.schema import Schema

ANCHORS = 41
_CROWDING = 1.5  # of the anchors towards low redshift, where the detections are
_TYPICAL_REDSHIFT = 0.4


def with_lines(model: type[MassModel], given: Mapping[str, Any]) -> MassModel:
    """Validated as it is at z = 0."""
    varying = {name: value for name, value in given.items() if isinstance(value, Mapping | Line)}
    if not varying:
        return model.model_validate(given)
    fields: Any = {name: (Line, ...) for name in varying if name in model.model_fields}
    lines = dict(create_model("Lines", __base__=Schema, **fields).model_validate(varying))
    for name, line in lines.items():
        require(line.of == "redshift", f"{name} may be a line in redshift, and not in {line.of}")
    local = model.model_validate({**given, **{name: at(line, {"redshift": 0.0}) for name, line in lines.items()}})
    return local.model_copy(update=lines)


def constraints(mass: MassModel, z_max: float) -> Constraints:
    """Lines that are possible at both ends are possible between."""
    for z, where in ((0.0, "z = 0"), (z_max, "z_max")) if mass.lines() else ():
        there = mass.at({"redshift": z})
        for name, _ in mass.lines():
            low, high = bounds(type(mass), name)
            value = getattr(there, name)
            yield (
                (value >= low) & (value <= high),
                f"{name} must stay from {low:g} to {high:g}, and does not at {where}",
            )
        yield from ((holds, f"at {where}, {message}") for holds, message in there.constraints())
        yield from ((holds, f"the masses are impossible at {where}") for holds in there.conditions())


def typical(xp: Namespace, mass: MassModel, z_max: float) -> MassModel:
    return mass.at({"redshift": xp.minimum(_TYPICAL_REDSHIFT, z_max / 2)}) if mass.lines() else mass


def anchors(xp: Namespace, z_max: float) -> Array:
    return xp.expm1(xp.log1p(z_max) * np.linspace(0, 1, ANCHORS) ** _CROWDING)


def _either_side(xp: Namespace, stacks: tuple[Array, ...], z_max: float, z: Array) -> tuple[Array, list[Array]]:
    """How far each z is from one anchor to the next, and each stack's values at those two."""
    position = xp.maximum(xp.log1p(z) / xp.log1p(z_max), 1e-12) ** (1 / _CROWDING)
    cell, _ = locate(xp, position, 0.0, 1 / (ANCHORS - 1), ANCHORS)
    low, high = (anchors(xp, z_max)[cell + step] for step in (0, 1))
    pairs = [xp.take_along_axis(stack, xp.stack([cell, cell + 1]), axis=0) for stack in stacks]
    return xp.clip((z - low) / (high - low), 0, 1), pairs


def draw(
    xp: Namespace, mass: MassModel, z_max: float, z: Array, u1: Array, u2: Array, boost: Boost | None
) -> tuple[Array, Array, Array]:
    if not mass.lines():
        return mass.draw(xp, u1, u2, boost)
    stacks = map_over(xp, lambda anchor: mass.at({"redshift": anchor}).draw(xp, u1, u2, boost), anchors(xp, z_max))
    part, pairs = _either_side(xp, stacks, z_max, z)
    mass_1, mass_2, weight = (below + part * (above - below) for below, above in pairs)
    return mass_1, mass_2, weight


def log_density(xp: Namespace, mass: MassModel, z_max: float, context: Context) -> Array:
    """ln p(m1, q | z)."""
    mass_1, mass_ratio = context["mass_1_source"], context["mass_ratio"]
    if not mass.lines():
        return mass.log_density(xp, mass_1, mass_ratio)
    stacks = map_over(xp, lambda z: (mass.at({"redshift": z}).log_density(xp, mass_1, mass_ratio),), anchors(xp, z_max))
    part, ((below, above),) = _either_side(xp, stacks, z_max, context["redshift"])
    return d.log_mixture(xp, (1 - part, below), (part, above))


def slabs(mass: MassModel, z_max: float, low: float, high: float) -> list[tuple[tuple[float, float], MassModel]]:
    """A span of redshift in parts, each so thin that one mass model serves it."""
    inner = anchors(np, z_max) if mass.lines() else np.empty(0)
    edges = np.array([low, *inner[(inner > low * (1 + 1e-9)) & (inner < high * (1 - 1e-9))], high])
    middles = 0.75 * np.diff(edges**4) / np.diff(edges**3)  # weighted by volume
    return [((a, b), mass.at({"redshift": z})) for a, b, z in zip(edges[:-1], edges[1:], middles, strict=True)]
