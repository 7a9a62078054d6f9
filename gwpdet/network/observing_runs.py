"""When the LVK's observing runs took place, which tells the run of an injection or of an event."""

from datetime import date, timedelta
from typing import Literal, NamedTuple

RunName = Literal["o1", "o2", "o3", "o4a", "o4b"]
_GPS_EPOCH = date(1980, 1, 6)


class ObservingRun(NamedTuple):
    """The dates of one observing run.

    Args:
        start_gps: When it began, in GPS seconds.
        end_gps: When it ended, in GPS seconds.
        time_yr: The years over which its injections are spread. O3's leaves out the break between its halves.
    """

    start_gps: int
    end_gps: int
    time_yr: float


OBSERVING_RUNS: dict[RunName, ObservingRun] = {
    "o1": ObservingRun(1126051217, 1137254417, 0.3550079853981291),
    "o2": ObservingRun(1164556817, 1187733618, 0.734428505336274),
    "o3": ObservingRun(1238166018, 1269363618, 0.9110190889040991),
    "o4a": ObservingRun(1368975618, 1389456018, 0.6489847136663116),
    "o4b": ObservingRun(1396969218, 1422118818, 0.7969427332876137),
}


def run_on(day: date) -> RunName | None:
    """Return the run that was under way on some day, or None if none was.

    Args:
        day: The date, in UTC.
    """
    for name, run in OBSERVING_RUNS.items():
        first_day = _GPS_EPOCH + timedelta(seconds=run.start_gps)
        last_day = _GPS_EPOCH + timedelta(seconds=run.end_gps)
        if first_day <= day <= last_day:
            return name
    return None


def runs_during(spans: list[tuple[int, int]]) -> list[RunName]:
    """Return the runs of which some spans of time together cover more than a third.

    Args:
        spans: The start and the end of each span, in GPS seconds.
    """
    names = []
    for name, run in OBSERVING_RUNS.items():
        seconds_covered = 0
        for start, end in spans:
            overlap = min(end, run.end_gps) - max(start, run.start_gps)
            seconds_covered += max(overlap, 0)
        if seconds_covered > (run.end_gps - run.start_gps) / 3:
            names.append(name)
    return names


def run_lasting(time_yr: float) -> RunName | None:
    """Return the run whose length is `time_yr` years, or None. No two runs are within 7% of each other."""
    for name, run in OBSERVING_RUNS.items():
        if abs(time_yr / run.time_yr - 1) < 1e-3:
            return name
    return None
