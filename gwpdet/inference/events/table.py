"""GWOSC's table of events, which says which events pass a threshold on the false-alarm rate."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.inference.events.names import event_name_in, is_short_for, run_of
from gwpdet.io.cells import column_as_floats
from gwpdet.io.opening import open_table

_NAME_COLUMNS = ("commonname", "name")  # in GWOSC's older and newer tables
_NUMBER_COLUMNS = ("far", "mass_1_source", "mass_2_source")
_RUNS_WITHOUT_FALSE_ALARM_RATES = ("o1", "o2")


@dataclass(frozen=True)
class Candidate:
    """A row of the table. The false-alarm rate is per year, the masses are solar, and any of them may be NaN."""

    name: str
    far: float
    mass_1_source: float
    mass_2_source: float

    def passes(self, far_threshold: float) -> bool:
        """Return whether it counts as detected at this `far_threshold`, per year.

        The table has no false-alarm rate for the black holes of O1 and O2, and the LVK keeps them all.
        """
        if not np.isnan(self.far):
            return self.far < far_threshold
        if run_of(self.name) in _RUNS_WITHOUT_FALSE_ALARM_RATES:
            return True
        raise InvalidInputError(f"has no false-alarm rate for {self.name}; add it, or put the event in exclude")


def read_event_table(path: Path) -> dict[str, Candidate]:
    """Return the rows of GWOSC's table at `path`, by the event's name."""
    wanted = {*_NAME_COLUMNS, *_NUMBER_COLUMNS}
    table = pa.concat_tables(open_table(path, lambda name: name.strip().lower() in wanted).tables())
    table = table.rename_columns([name.strip().lower() for name in table.column_names])
    name_column = next((name for name in _NAME_COLUMNS if name in table.column_names), _NAME_COLUMNS[0])
    for column in (name_column, *_NUMBER_COLUMNS):
        if table.column_names.count(column) != 1:
            raise InvalidInputError(f"must have one column {column}, as GWOSC's table of events does")

    numbers = [np.asarray(column_as_floats(column, table[column])).tolist() for column in _NUMBER_COLUMNS]
    candidates: dict[str, Candidate] = {}
    for written_name, *row in zip(table[name_column].to_pylist(), *numbers, strict=True):
        name = event_name_in(str(written_name)) or str(written_name).strip()
        if name in candidates:
            raise InvalidInputError(f"lists {excerpt(name)} twice; use the table of GWTC, which has each event once")
        candidates[name] = Candidate(name, *row)
    return candidates


def name_among(name: str, known: Mapping[str, object]) -> str | None:
    """Return the one key of `known` that is the event with this `name`, or None if there is no single one."""
    if name in known:
        return name
    same_day = [other for other in known if is_short_for(name, other) or is_short_for(other, name)]
    return same_day[0] if len(same_day) == 1 else None
