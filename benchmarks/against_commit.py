"""The CPU time of the jobs that users wait for, beside an earlier commit's in the same run.

    python benchmarks/against_commit.py bfaf143             # the whole table
    python benchmarks/against_commit.py bfaf143 one http    # only these jobs

Each version runs `jobs.py` in a process of its own. They take turns, because a machine's speed drifts. The times are
medians over the rounds, and the ratio is the median of each round's own, with the quartiles in brackets.
"""

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np

import jobs
from harness import REPOSITORY, compile_packages, environment_for, show, source_of


def start_timer(source: Path) -> subprocess.Popen:
    """Start a process that times jobs with the gwpdet in this folder."""
    compile_packages(source)
    command = [sys.executable, "-W", "ignore", jobs.__file__]
    return subprocess.Popen(
        command, env=environment_for(source), stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )


def seconds_of(job: str, timer: subprocess.Popen) -> float:
    print(job, file=timer.stdin, flush=True)
    answer = timer.stdout.readline()
    if not answer:
        sys.exit(f"The job {job} failed.")
    return float(answer)


def in_units(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:.3g} s"
    if seconds >= 1e-3:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds * 1e6:.3g} µs"


def compare(job: str, earlier: subprocess.Popen, today: subprocess.Popen, rounds: int) -> None:
    """Print a job's row. A first round, which loads what the job needs, is not counted."""
    times = [[seconds_of(job, timer) for timer in (earlier, today)] for _ in range(1 + rounds)]
    before, now = np.transpose(times[1:])
    low, ratio, high = np.percentile(before / now, [25, 50, 75])
    times_as_fast = f"{ratio:.2f} ({low:.2f} to {high:.2f})"
    show(jobs.JOBS[job].title, in_units(np.median(before)), in_units(np.median(now)), times_as_fast)


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    flags.add_argument("commit", help="the one to compare with, such as the last release's")
    flags.add_argument("jobs", nargs="*", default=list(jobs.JOBS), help=f"some of {', '.join(jobs.JOBS)}")
    flags.add_argument("--rounds", type=int, default=7, help="how many times each version does each job")
    arguments = flags.parse_args()
    if unknown := set(arguments.jobs) - set(jobs.JOBS):
        flags.error(f"there is no job {min(unknown)}")

    print(f"| Job | On {arguments.commit} | Today | Times as fast |\n|---|---|---|---|")
    with source_of(arguments.commit) as source, start_timer(source) as earlier, start_timer(REPOSITORY) as today:
        for job in arguments.jobs:
            compare(job, earlier, today, arguments.rounds)


if __name__ == "__main__":
    main()
