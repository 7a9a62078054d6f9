"""Campaigns run as seeded shards, each saved when it is done, so that they resume and can run anywhere."""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import fields
from pathlib import Path

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.console import progress
from gwpdet.threads import cores
from gwpdet_training.workspace import load_arrays, save_arrays

Shard = dict[str, Array]
Simulate = Callable[[int, int], Shard]  # from the shard's number and size
SHARD_SIZE = 2000


def binaries_of(shard: Shard) -> Binaries:
    names = (field.name for field in fields(Binaries) if field.name != "magnification")  # no trial is lensed
    return Binaries(**{name: shard[name] for name in names})


def run_shards(label: str, simulate: Simulate, count: int, folder: Path, scheduler: str | None) -> Shard:
    """All the shards' arrays, joined in order."""
    sizes = [min(SHARD_SIZE, count - start) for start in range(0, count, SHARD_SIZE)]
    paths = [folder / f"shard-{number:05}-{size}.npz" for number, size in enumerate(sizes)]
    pending = [(number, size) for number, size in enumerate(sizes) if not paths[number].exists()]
    with progress(label, len(sizes)) as advance:
        advance(len(sizes) - len(pending))
        for (number, _), shard in _finished(simulate, pending, scheduler):
            save_arrays(paths[number], shard)
            advance(1)
    shards = [load_arrays(path) for path in paths]
    return {name: np.concatenate([shard[name] for shard in shards]) for name in shards[0]}


def _finished(
    simulate: Simulate, pending: list[tuple[int, int]], scheduler: str | None
) -> Iterator[tuple[tuple[int, int], Shard]]:
    if scheduler and pending:
        from gwpdet.integrations.dask import map_on_cluster

        yield from zip(pending, map_on_cluster(scheduler, simulate, pending), strict=True)
    elif len(pending) < 2 or cores() == 1:
        yield from ((task, simulate(*task)) for task in pending)
    else:
        # Processes, because lalsimulation holds the interpreter lock; spawned, because TensorFlow cannot be forked.
        pool = ProcessPoolExecutor(cores(), mp_context=multiprocessing.get_context("spawn"))
        try:
            futures = {pool.submit(simulate, *task): task for task in pending}
            yield from ((futures[future], future.result()) for future in as_completed(futures))
        finally:
            pool.shutdown(cancel_futures=True)
