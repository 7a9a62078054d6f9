"""When the LVK's observing runs took place, which tells the run of an injection or of an event."""

from datetime import date, timedelta
from typing import Literal, NamedTuple

RunName = Literal["o1", "o2", "o3", "o4a", "o4b"]
_GPS_EPOCH = date(1980, 1, 6)


class ObservingRun(NamedTuple):
    start_gps: int
    end_gps: int
    time_yr: float  # over which its injections are spread; O3's leaves out the break between its halves


OBSERVING_RUNS: dict[RunName, ObservingRun] = {
    "o1": ObservingRun(1126051217, 1137254417, 0.3550079853981291),
    "o2": ObservingRun(1164556817, 1187733618, 0.734428505336274),
    "o3": ObservingRun(1238166018, 1269363618, 0.9110190889040991),
    "o4a": ObservingRun(1368975618, 1389456018, 0.6489847136663116),
    "o4b": ObservingRun(1396969218, 1422118818, 0.7969427332876137),
}


def run_on(day: date) -> RunName | None:
    """Return the run that was under way on this `day`, or None if it lies between runs."""
    for name, (start, end, _) in OBSERVING_RUNS.items():
        if _GPS_EPOCH + timedelta(seconds=start) <= day <= _GPS_EPOCH + timedelta(seconds=end):
            return name
    return None


def runs_during(spans: list[tuple[int, int]]) -> list[RunName]:
    """Those that these GPS spans cover a third of, or more."""
    return [
        name
        for name, (start, end, _) in OBSERVING_RUNS.items()
        if sum(max(min(end, stop) - max(start, begin), 0) for begin, stop in spans) > (end - start) / 3
    ]
