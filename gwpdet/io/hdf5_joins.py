"""Columns that a population synthesis code keeps in another table of its file, joined to the mergers by their ids."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import h5py
import numpy as np

from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.io.dialect import IsWanted
from gwpdet.io.hdf5_layouts import Column, as_text, columns_of

_AT_ONCE = 2**18  # rows of the other table, so that memory does not grow with it


class _Join(NamedTuple):
    table: str
    key: str
    column: str
    is_flag: bool = False  # true if any of an id's rows has it; otherwise they must agree
    only_to: str | None = None  # the one table that the key means the same in


_POSYDON_TILTS = (f"S{n}_spin_orbit_tilt_{when}" for n in (1, 2) for when in ("at_merger", "merger", "second_SN"))
_JOINS = (
    _Join("BSE_System_Parameters", "SEED", "Metallicity@ZAMS(1)"),  # COMPAS
    _Join("BSE_Common_Envelopes", "SEED", "Optimistic_CE", is_flag=True),
    _Join("BSE_Common_Envelopes", "SEED", "Immediate_RLOF>CE", is_flag=True),
    _Join("initC", "bin_num", "metallicity"),  # COSMIC, which has used both names
    _Join("initCond", "bin_num", "metallicity"),
    *(_Join("oneline", "index", column, only_to="/history") for column in ("metallicity", *_POSYDON_TILTS)),
)


class MassEvolved(NamedTuple):
    """The mass of the stars that a file's rows stand for."""

    solar_masses: float
    is_in_the_weights: bool = False  # true if each row's weight is per solar mass already


def joined_columns(node: Any, columns: list[Column], is_wanted: IsWanted) -> list[Column]:
    """Return the columns that other tables of the file hold for the rows of a `node`, whose own `columns` these are."""
    own = {column.name: column for column in columns}
    for found in (_by_key(node, own), _cosmic_columns(node, own), _posydon_weights(node, own, is_wanted)):
        for column in found:
            own.setdefault(column.name, column)
    return [column for column in own.values() if column not in columns]


def _named_columns(node: Any) -> dict[str, Column]:
    return {} if node is None else {column.name: column for column in columns_of(node)}


def _by_key(node: Any, own: dict[str, Column]) -> Iterator[Column]:
    for join in _JOINS:
        other = node.parent.get(join.table)
        if other == node or join.key not in own or join.only_to not in (None, node.name):
            continue
        theirs = _named_columns(other)
        keys, values = theirs.get(join.key), theirs.get(join.column)
        if keys and values and len(keys.shape) == 1 and keys.shape == values.shape:
            lookup = _Lookup(own[join.key], keys, values, join.is_flag)
            yield Column(join.column, own[join.key].shape, lookup, values.unit)


def _cosmic_columns(node: Any, own: dict[str, Column]) -> Iterator[Column]:
    """Yield a metallicity that all binaries share, and the weights of an adaptive run, whose place is bin_num."""
    if not (numbers := own.get("bin_num")):
        return
    if (shared := _named_columns(node.parent.get("initC_settings")).get("metallicity")) and shared.shape == (1,):
        yield Column("metallicity", (), lambda _: shared.read(slice(None))[0, ...])
    if (weights := _named_columns(node.parent.get("stroopwafel")).get("weights")) and len(weights.shape) == 1:
        places = Column("bin_num", weights.shape, lambda rows: np.arange(*rows.indices(weights.shape[0])))
        yield Column("weight", numbers.shape, _Lookup(numbers, places, weights, is_flag=False))


def _posydon_weight_tables(node: Any) -> dict[str, Any]:
    """Return each set of weights that POSYDON has stored for a table of transients, by the name of its column."""
    if not (node.parent.name == "/transients" and isinstance(node, h5py.Group) and "weights" in node):
        return {}
    tables = {as_text(name): table for name, table in node["weights"].items()}
    return {"weight" if len(tables) == 1 else f"weight_{name}": table for name, table in tables.items()}


def _posydon_weights(node: Any, own: dict[str, Column], is_wanted: IsWanted) -> Iterator[Column]:
    tables = _posydon_weight_tables(node)
    if len(tables) > 1 and not any(map(is_wanted, tables)):
        choices = ", ".join(map(excerpt, tables))
        raise InvalidInputError(f"the file holds several sets of weights; choose one with --weight, from {choices}")
    for name, table in tables.items():
        theirs = _named_columns(table)
        if "index" in own and (keys := theirs.pop("index", None)) and len(theirs) == 1:
            (weights,) = theirs.values()
            yield Column(name, own["index"].shape, _Lookup(own["index"], keys, weights, is_flag=False))


class _Lookup:
    def __init__(self, wanted: Column, keys: Column, values: Column, is_flag: bool) -> None:
        self._wanted, self._keys, self._values, self._is_flag = wanted, keys, values, is_flag
        self._spans: dict[int, tuple[Any, Any]] = {}  # each part's least and greatest id, which mostly run in order

    def __call__(self, rows: slice) -> Array:
        wanted, places = np.unique(self._wanted.read(rows), return_inverse=True)
        least, greatest = np.full((2, len(wanted)), np.nan)
        for start in range(0, self._keys.shape[0] if len(wanted) else 0, _AT_ONCE):
            if start in self._spans and (self._spans[start][0] > wanted[-1] or self._spans[start][1] < wanted[0]):
                continue
            keys = self._keys.read(part := slice(start, start + _AT_ONCE))
            self._spans[start] = keys.min(), keys.max()
            found = np.minimum(np.searchsorted(wanted, keys), len(wanted) - 1)
            matches = wanted[found] == keys
            if matches.any():
                values = self._values.read(part)[matches].astype(float)
                np.fmin.at(least, found[matches], values)
                np.fmax.at(greatest, found[matches], values)
        # Runs that were put together may reuse an id, and its value is then unknown.
        return (greatest > 0 if self._is_flag else np.where(least == greatest, least, np.nan))[places]


def mass_evolved(node: Any, is_wanted: IsWanted) -> MassEvolved | None:
    """Return the mass that the rows of a `node` stand for, if its file says."""
    if any(map(is_wanted, _posydon_weight_tables(node))):
        # Each weight is per solar mass formed at its own metallicity, so the rows stand for one at each metallicity.
        metallicities = _named_columns(node.file.get("mass_per_metallicity")).get("index")
        return MassEvolved(float(metallicities.shape[0]), is_in_the_weights=True) if metallicities else None
    # COSMIC adds a row to mass_stars at each step, with the mass of all the stars that it has sampled so far.
    masses = [column for name, column in _named_columns(node.parent.get("mass_stars")).items() if name != "index"]
    values = masses[0].read(slice(None)) if len(masses) == 1 else np.empty(0)
    return MassEvolved(float(values.max())) if values.size and values.dtype.kind in "fiu" else None
