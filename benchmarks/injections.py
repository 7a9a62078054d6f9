"""The time and memory of a million rows from /injections. Leave the machine idle."""

import re
from pathlib import Path

import psutil

from baseline import in_turns
from gwpdet import Client
from harness import serving, show

ROWS = 10**6


def peak_mebibytes(process: int) -> float:
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process}/status").read_text())[1]) / 1024


def measure(name: str, **options: object) -> None:
    with serving() as (port, process), Client(f"127.0.0.1:{port}", options.pop("model")) as client:
        binaries = client.injections(n_samples=ROWS, **options).binaries
        memory = max(peak_mebibytes(child.pid) for child in psutil.Process(process.pid).children(recursive=True))
        drawing, weighting = in_turns(
            lambda: client.injections(n_samples=ROWS, **options), lambda: client.evaluate(binaries), rounds=3
        )
    show(name, f"{drawing:.1f} s", f"{drawing / weighting:.1f} × `/pdet`", f"{memory:.0f} MiB")


if __name__ == "__main__":
    print("| A million rows as Arrow | Time | Ratio | The worker's peak memory |\n|---|---|---|---|")
    measure("`broad_bbh` in `o3`", model="o3")
    measure("`gwtc4_bbh` with broad draws and angles, in `gwtc4`", model="gwtc4", population=["gwtc4_bbh"], angles=True)
