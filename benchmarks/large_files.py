"""Time and peak memory of `gwpdet predict` on 10⁷ and 10⁸ rows of Parquet. It needs 10 GB of scratch space."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from harness import BIN, binaries

COLUMNS = ("mass_1_source", "mass_2_source", "redshift", "a_1", "cos_tilt_1")
# A small process in between, because a child's peak memory starts from its parent's.
MEASURE = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"  # noqa: E501

print("| Rows | Seconds | Seconds for 10⁶ | Peak memory |\n|---|---|---|---|")
for millions in (10, 100):
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.parquet"), Path(folder, "out.parquet")
        with pq.ParquetWriter(source, pa.schema(dict.fromkeys(COLUMNS, pa.float64())), use_dictionary=False) as writer:
            for seed in range(millions):
                writer.write_table(pa.table(binaries(10**6, seed)).select(COLUMNS))
        start = time.perf_counter()
        command = [sys.executable, "-c", MEASURE, BIN / "gwpdet", "predict", source, "-o", output]
        kilobytes = int(subprocess.run(command, capture_output=True, check=True).stdout)
        seconds = time.perf_counter() - start
        assert pq.read_metadata(output).num_rows == millions * 10**6
        print(
            f"| {millions * 10**6:,} | {seconds:.1f} | {seconds / millions:.2f} | {kilobytes / 1024:.0f} MiB |",
            flush=True,
        )
