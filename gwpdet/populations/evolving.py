"""Masses that evolve: any number of a mass model may vary linearly with redshift.

The model is worked out at fixed redshifts, the anchors, and its quantiles or densities are interpolated between them.
Every function here also takes a model that does not evolve.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pydantic import create_model

from gwpdet.arrays import Array, Namespace, locate, map_over
from gwpdet.populations.distributions import log_mixture
from gwpdet.populations.mass import MassModel, WeightedMasses
from gwpdet.populations.mass_proposal import MassProposal
from gwpdet.populations.parameters import Constraints, Context, Line, require, value_at
from gwpdet.schema import Schema, field_bounds

ANCHOR_COUNT = 41
_CROWDING = 1.5  # a power that crowds the anchors towards low redshift, where the detections are
_TYPICAL_REDSHIFT = 0.4  # of detections

# A function of an anchor's redshift and of some columns. It returns a tuple of results, each with one value a row.
_AtAnchor = Callable[..., tuple[Array, ...]]


def with_varying_parameters(model: type[MassModel], parameters: Mapping[str, Any]) -> MassModel:
    """Build a mass model in which any parameter may be a `Line` in redshift.

    It is validated as it is at z = 0. `constraints` tests the other redshifts, once z_max is known.

    Args:
        model: The model's class.
        parameters: Its parameters by name. One that varies is a `Line`, or a mapping of a line's fields.
    """
    varying = {name: value for name, value in parameters.items() if isinstance(value, Mapping | Line)}
    if not varying:
        return model.model_validate(parameters)

    # The lines are validated as the fields of one schema, so that an error names the parameter.
    line_fields: Any = {name: (Line, ...) for name in varying if name in model.model_fields}
    lines_schema = create_model("Lines", __base__=Schema, **line_fields)
    lines = dict(lines_schema.model_validate(varying))
    for name, line in lines.items():
        require(line.of == "redshift", f"{name} may vary with redshift, and not with {line.of}")

    local_values = {name: value_at(line, {"redshift": 0.0}) for name, line in lines.items()}
    local_model = model.model_validate({**parameters, **local_values})
    return local_model.model_copy(update=lines)


def constraints(mass: MassModel, z_max: float) -> Constraints:
    """Yield the conditions for an evolving model to be possible at every redshift, each with its message.

    A parameter that varies linearly is possible throughout if it is at both ends, so only those are tested.

    Args:
        mass: The mass model.
        z_max: The redshift at which the population ends.
    """
    if not mass.varying_parameters():
        return
    for z, end in ((0.0, "z = 0"), (z_max, "z_max")):
        model_at_end = _at_redshift(mass, z)
        for name, _ in mass.varying_parameters():
            low, high = field_bounds(type(mass), name)
            value = getattr(model_at_end, name)
            is_in_range = (value >= low) & (value <= high)
            yield is_in_range, f"{name} must stay from {low:g} to {high:g}, and does not at {end}"
        for holds, message in model_at_end.constraints():
            yield holds, f"at {end}, {message}"
        for holds in model_at_end.conditions():
            yield holds, f"the masses are impossible at {end}"


def at_typical_redshift(xp: Namespace, mass: MassModel, z_max: float) -> MassModel:
    """Return a mass model as it is at a redshift that is typical of detections.

    Args:
        xp: `numpy` or `jax.numpy`.
        mass: The mass model.
        z_max: The redshift at which the population ends.
    """
    if not mass.varying_parameters():
        return mass
    return _at_redshift(mass, xp.minimum(_TYPICAL_REDSHIFT, z_max / 2))


def draw(
    xp: Namespace, mass: MassModel, z_max: float, z: Array, u1: Array, u2: Array, proposal: MassProposal | None
) -> WeightedMasses:
    """Draw each binary's masses from the model as it is at that binary's redshift.

    Args:
        xp: `numpy` or `jax.numpy`.
        mass: The mass model.
        z_max: The redshift at which the population ends.
        z: Each binary's redshift.
        u1: A number from 0 to 1 for each binary, which sets its m1.
        u2: Another, which sets its m2.
        proposal: How much more often to draw each pair of masses, or None to follow the model.
    """
    if not mass.varying_parameters():
        return mass.draw(xp, u1, u2, proposal)

    def draw_at_anchor(anchor: Array, u1_of_rows: Array, u2_of_rows: Array) -> WeightedMasses:
        return _at_redshift(mass, anchor).draw(xp, u1_of_rows, u2_of_rows, proposal)

    lower_anchor, position = _locate_among_anchors(xp, z_max, z)
    results = _at_anchors_either_side(xp, draw_at_anchor, z_max, lower_anchor, u1, u2)
    m1, m2, weight = (below + position * (above - below) for below, above in results)
    return WeightedMasses(m1, m2, weight)


def log_density(xp: Namespace, mass: MassModel, z_max: float, context: Context) -> Array:
    """Return ln p(m1, q | z), per solar mass and unit mass ratio.

    Args:
        xp: `numpy` or `jax.numpy`.
        mass: The mass model.
        z_max: The redshift at which the population ends.
        context: Each binary's `mass_1_source` in solar masses, `mass_ratio` and `redshift`.
    """
    m1 = context["mass_1_source"]
    mass_ratio = context["mass_ratio"]
    if not mass.varying_parameters():
        return mass.log_density(xp, m1, mass_ratio)

    def log_density_at_anchor(anchor: Array, m1_of_rows: Array, mass_ratio_of_rows: Array) -> tuple[Array]:
        return (_at_redshift(mass, anchor).log_density(xp, m1_of_rows, mass_ratio_of_rows),)

    lower_anchor, position = _locate_among_anchors(xp, z_max, context["redshift"])
    results = _at_anchors_either_side(xp, log_density_at_anchor, z_max, lower_anchor, m1, mass_ratio)
    log_below, log_above = results[0]
    return log_mixture(xp, (1 - position, log_below), (position, log_above))


def slabs(mass: MassModel, z_max: float, low: float, high: float) -> list[tuple[float, float]]:
    """Cut a span of redshift into slabs, each so thin that one mass model serves it.

    Args:
        mass: The mass model.
        z_max: The redshift at which the population ends.
        low: The lowest redshift of the span.
        high: Its highest redshift.

    Returns:
        The lowest and highest redshift of each slab. A model that does not evolve needs only one.
    """
    if not mass.varying_parameters():
        return [(low, high)]
    anchors = _anchors(np, z_max)
    # The margin avoids a sliver of a slab where an end of the span falls on an anchor.
    is_within = (anchors > low * (1 + 1e-9)) & (anchors < high * (1 - 1e-9))
    return list(pairwise([low, *anchors[is_within], high]))


def in_slab(mass: MassModel, low: float, high: float) -> MassModel:
    """Return a mass model as it is at a slab's mean redshift, weighted by a volume that grows as z³.

    Args:
        mass: The mass model.
        low: The slab's lowest redshift.
        high: Its highest redshift.
    """
    mean_redshift = 0.75 * (high**4 - low**4) / (high**3 - low**3)
    return _at_redshift(mass, mean_redshift)


def _at_redshift(mass: MassModel, z: Array) -> MassModel:
    return mass.evaluated_at({"redshift": z})


def _anchors(xp: Namespace, z_max: float) -> Array:
    """Return the redshifts of the anchors, from 0 to z_max."""
    return xp.expm1(xp.log1p(z_max) * np.linspace(0, 1, ANCHOR_COUNT) ** _CROWDING)


def _locate_among_anchors(xp: Namespace, z_max: float, z: Array) -> tuple[Array, Array]:
    """Return the index of the anchor below each z, and how far z is from there to the next anchor, from 0 to 1."""
    # This inverts `_anchors`. The floor keeps the power's derivative finite at z = 0.
    even_coordinate = xp.maximum(xp.log1p(z) / xp.log1p(z_max), 1e-12) ** (1 / _CROWDING)
    lower_anchor, _ = locate(xp, even_coordinate, 0.0, 1 / (ANCHOR_COUNT - 1), ANCHOR_COUNT)

    anchors = _anchors(xp, z_max)
    z_below = anchors[lower_anchor]
    z_above = anchors[lower_anchor + 1]
    return lower_anchor, xp.clip((z - z_below) / (z_above - z_below), 0, 1)


def _at_anchors_either_side(
    xp: Namespace, function: _AtAnchor, z_max: float, lower_anchor: Array, *columns: Array
) -> Sequence[Array]:
    """Evaluate `function(z, *columns)` at the anchors below and above each row.

    Each of its results comes back with the shape (2, rows), for the lower anchor and then the upper.
    """
    anchors = _anchors(xp, z_max)
    if xp is np:
        return _at_neighbouring_anchors_only(function, anchors, lower_anchor, columns)

    # Under JAX a shape cannot depend on a value, so every anchor takes every row.
    results_by_anchor = map_over(xp, lambda anchor: function(anchor, *columns), anchors)
    neighbours = xp.stack([lower_anchor, lower_anchor + 1])
    return [xp.take_along_axis(result, neighbours, axis=0) for result in results_by_anchor]


def _at_neighbouring_anchors_only(
    function: _AtAnchor, anchors: Array, lower_anchor: Array, columns: Sequence[Array]
) -> Sequence[Array]:
    """Do the work of `_at_anchors_either_side` in NumPy, giving each anchor only the rows that lie beside it."""
    row_count = len(lower_anchor)
    # With no rows, one call is still needed, to learn how many results there are.
    needed_anchors = np.union1d(lower_anchor, lower_anchor + 1) if row_count else [0]

    results: list[Array] = []
    for index in needed_anchors:
        rows = np.flatnonzero((lower_anchor == index) | (lower_anchor == index - 1))
        side = index - lower_anchor[rows]  # 0 if this anchor is below the row, and 1 if it is above
        results_at_anchor = function(anchors[index], *(column[rows] for column in columns))
        if not results:
            results = [np.empty((2, row_count)) for _ in results_at_anchor]
        for result, values in zip(results, results_at_anchor, strict=True):
            result[side, rows] = values
    return results
