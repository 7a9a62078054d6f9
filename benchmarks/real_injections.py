"""Time and peak memory of `gwpdet check` and `gwpdet-train calibrate`, for a file as large as the real one of O4a."""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from harness import BIN, show

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import planted

FIELDS = 115
DRAWS_AT_ONCE = 500_000
# A small process in between, because a child's peak memory starts from its parent's.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
"""


def write_file(path: Path, row_count: int) -> None:
    """Write a file in the O4a layout, found by `o4a` with its reach changed. Two thirds of its rows are found."""
    parts: list[dict] = []
    while sum(len(part["far"]) for part in parts) < row_count:
        parts.append(planted.draw("o4a", DRAWS_AT_ONCE, len(parts), planted.in_mass_and_distance))
    rows = planted.joined(parts)
    unused = [f"unused_{number}" for number in range(FIELDS)]
    fields = [*rows, "time_geocenter", "weights", "cwb-bbh_far", "gstlal_far", "mbta_far", "pycbc_far", *unused]
    planted.write_o4a(path, rows, DRAWS_AT_ONCE * len(parts), fields[:FIELDS])
    print(f"{len(rows['far']):,} rows of {FIELDS} fields, in {path.stat().st_size / 1e9:.2f} GB\n")


def measure(label: str, *command: object) -> None:
    """Run a command, and show its cost and its last verdict."""
    start = time.perf_counter()
    arguments = [sys.executable, "-c", MEASURE, *map(str, command)]
    *printed, usage = subprocess.run(arguments, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
    seconds = time.perf_counter() - start
    cpu_seconds, mebibytes = map(float, usage.split())
    *_, whole = (" ".join(line.split()[2:5]) for line in printed if line.startswith("Whole population"))
    *_, verdict = filter(None, printed)
    show(label, f"{seconds:.0f}", f"{cpu_seconds:.0f}", f"{mebibytes:.0f}", whole, verdict)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_500_000)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "injections.hdf")
        write_file(path, parser.parse_args().rows)
        show("Command", "Seconds", "CPU seconds", "MiB", "Ratio, noise, model error", "Verdict")
        show(*["---"] * 6)
        measure("check", BIN / "gwpdet", "check", path, "--model", "o4a", "--plot", Path(folder, "check.png"))
        measure("calibrate", BIN / "gwpdet-train", "calibrate", "o4a", path, "--store", Path(folder, "models"))


if __name__ == "__main__":
    main()
