"""A catalogue's rows in blocks, and the VT of one block in each run and in their sum."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.arrays import Array, keep_freed_memory
from gwpdet.binaries.table import Binaries
from gwpdet.catalogues.history import Births, History
from gwpdet.catalogues.shells import ShellDetections, detections_by_shell, share_where, unsearched_shares
from gwpdet.catalogues.volume_draws import RunDraws, spans_for, volume_draws
from gwpdet.cosmology import Cosmology
from gwpdet.network.observation import Observation
from gwpdet.populations.redshift import USUAL_Z_MAX
from gwpdet.selection.assumed_end import require_an_end_that_does_not_matter
from gwpdet.selection.model_error import ratios_of_total
from gwpdet.threads import cores, parallel_map

_STILL_SEEN = 1e-3  # a larger P at the redshift where VT stops gets a note
_ROWS_PER_BLOCK = 2000  # few enough to keep their shells in the processor's cache
_NUMBERS_PER_BLOCK = 4_000_000  # limits a block's memory when the rows are shared among many cells
_BLOCKS_PER_CORE = 8  # that are worked out before they are added to the totals, and their memory is freed
_FREED_MEMORY_TO_KEEP_MIB = 24

_Answer = TypeVar("_Answer")


def in_blocks(
    answer_block: Callable[[Array], _Answer], rows: Array, numbers_per_row: int
) -> Iterator[tuple[Array, _Answer]]:
    """Yield each block of some rows with its answer. They come in order, so that the totals repeat exactly.

    Args:
        answer_block: Takes the numbers of a block's rows. It is called on every core.
        rows: The numbers of all the rows.
        numbers_per_row: How many numbers each row needs in memory, for its cells and merger rates.
    """
    block_size = min(_ROWS_PER_BLOCK, _NUMBERS_PER_BLOCK // (1 + numbers_per_row) + 1)
    blocks = [rows[start : start + block_size] for start in range(0, len(rows), block_size)]
    if len(blocks) > 1:
        keep_freed_memory(_FREED_MEMORY_TO_KEEP_MIB)

    batch_size = _BLOCKS_PER_CORE * cores()
    for start in range(0, len(blocks), batch_size):
        batch = blocks[start : start + batch_size]
        yield from zip(batch, parallel_map(answer_block, batch), strict=True)


class Block(NamedTuple):
    """Some rows of a catalogue, and the universe and runs in which they merge and are observed.

    Args:
        model: The run or sum of runs.
        cosmology: Gives the distances and volumes.
        history: Gives the merger rate ψ.
        binaries: The rows' masses and spins.
        births: Their delay times and metallicities.
        weights: How many binaries each row stands for.
        groups: The number of each row's group.
    """

    model: Observation
    cosmology: Cosmology
    history: History
    binaries: Binaries
    births: Births
    weights: Array
    groups: Array

    def of_rows(self, rows: Array) -> "Block":
        """Return the smaller block of these `rows`."""
        return self._replace(
            binaries=self.binaries[rows],
            births=self.births.of_rows(rows),
            weights=self.weights[rows],
            groups=self.groups[rows],
        )

    def shells_by_family(self, precise_tail: bool = False) -> list[ShellDetections]:
        """Return the rows' detections in shells of redshift, for each of the model's families of runs.

        Args:
            precise_tail: Make the farthest shells precise too, as for `detections_by_shell`.
        """
        return [
            detections_by_shell(
                np, family, self.binaries, self.births, self.history, self.cosmology, precise_tail=precise_tail
            )
            for family in self.model.families
        ]


class Volumes(NamedTuple):
    """Some rows' VT, in one run or in a sum.

    Args:
        vt: Each row's VT, in Gpc³ yr.
        draw_ratios: VT_k / VT, by draw and row.
        unsearched_shares: The share of each row's VT that lies below the template bank.
    """

    vt: Array
    draw_ratios: Array
    unsearched_shares: Array


class BlockVolumes(NamedTuple):
    """All that the network says of a block.

    Args:
        summed: The VT in all the model's runs together.
        by_run: The VT in each run, in the model's order.
        shells: Each family's detections in shells of redshift.
        draws: How the model's draws move those, by family and then by run.
        notes: What an answer must say about these rows.
    """

    summed: Volumes
    by_run: list[Volumes]
    shells: list[ShellDetections]
    draws: list[list[RunDraws]]
    notes: list[Note]


def block_volumes(block: Block, with_trend: bool) -> BlockVolumes:
    """Return the VT of a block's rows, and how it moves in the model's draws.

    Args:
        block: The rows.
        with_trend: Also find how the draws change with redshift, which bins of redshift need.
    """
    model = block.model
    shells_by_family = block.shells_by_family()
    draws_by_family = []
    volumes_of_run = {}
    notes = []
    for family, shells in zip(model.families, shells_by_family, strict=True):
        if block.history.evolves_without_end and family.has_forecast:
            _require_nearby_detections(family, shells)
        draws = volume_draws(family, block.binaries, shells, block.cosmology, spans_for(model), with_trend)
        draws_by_family.append(draws)

        unsearched = unsearched_shares(np, family, block.binaries, shells)
        if unsearched is None:
            unsearched = np.zeros((len(family.runs), len(block.binaries)))
        for number, run in enumerate(family.runs):
            vt = shells.detections[number].sum(axis=1).astype(float)
            volumes_of_run[run] = Volumes(vt, draws[number].ratios, unsearched[number])
            if shells.probability_at_end[number].max() > _STILL_SEEN:
                message = f"Some binaries are still seen at redshift {shells.grid.farthest:g}, where VT stops."
                notes.append(note("vt_truncated", message))

    by_run = [volumes_of_run[run] for run in model.runs]
    return BlockVolumes(_sum_over_runs(by_run), by_run, shells_by_family, draws_by_family, notes)


def _sum_over_runs(by_run: list[Volumes]) -> Volumes:
    """Return the rows' VT in all the runs together."""
    vt_by_run = [run.vt for run in by_run]
    vt = np.sum(vt_by_run, axis=0)
    draw_ratios = ratios_of_total([run.draw_ratios for run in by_run], vt_by_run)
    unsearched_vt = sum(run.vt * run.unsearched_shares for run in by_run)
    return Volumes(vt, draw_ratios, unsearched_vt / np.maximum(vt, 1e-300))


def _require_nearby_detections(forecast: Observation, shells: ShellDetections) -> None:
    """Refuse an evolution with no z_max, if any binary is seen beyond where the same law in a population would end."""
    is_beyond = shells.middle_redshifts(np) > USUAL_Z_MAX
    shares_beyond = share_where(np, sum(shells.detections), is_beyond)
    require_an_end_that_does_not_matter(float(shares_beyond.max()), USUAL_Z_MAX, forecast.name, "evolution")
