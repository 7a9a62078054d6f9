"""The figure of `gwpdet predict --plot`: a table's detected distributions, beside a panel against redshift.

That panel has a catalogue's merger rate, or how many of a list of mergers are detected beyond each redshift.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gwpdet.answers import Answer
from gwpdet.arrays import Array
from gwpdet.cli.report import labels_by_size
from gwpdet.console import printable
from gwpdet.io.pictures import save_figure
from gwpdet.populations.redshift import LARGEST_REDSHIFT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The merger rate is drawn from z = 0 to 10 in even steps of ln(1 + z), unless the user gives other redshifts.
RATE_REDSHIFTS = np.expm1(np.linspace(0, np.log(11), 41)).round(3).tolist()

_MOST_GROUPS = 8  # Smaller groups get no line of their own, and count only in the total's.
_LONGEST_LABEL = 40  # in characters
_LEAST_SHOWN = 1e-3  # An axis ends where its bins hold less than this fraction of the fullest bin.
_FEWEST_DETECTIONS_SHOWN = 0.1
_SHADING_ALPHA = 0.2

# The histograms, in the order of their grids.
_AXIS_LABELS = {
    "chirp_mass_source": "Source-frame chirp mass (M$_\\odot$)",
    "mass_ratio": "Mass ratio",
    "chi_eff": "$\\chi_\\mathrm{eff}$",
    "redshift": "Redshift",
}


class _Line(NamedTuple):
    """The whole catalogue or one of its groups, which has a line in every panel."""

    label: str
    totals: Answer
    colour: str


def grids_for_volumes(redshift_max: float) -> list[dict[str, list[float]]]:
    """Return a grid for each histogram of a catalogue, in the form of the option `bins`.

    Args:
        redshift_max: Where the bins in redshift end.
    """
    return _grids(np.expm1(np.linspace(0, np.log1p(redshift_max), 29)))


def grids_for_a_list() -> list[dict[str, list[float]]]:
    """Return a grid for each histogram of a list of mergers, which may crowd into a narrow span at any redshift."""
    return _grids(np.expm1(np.linspace(0, np.log1p(LARGEST_REDSHIFT), 93)))  # in steps of 5% in 1 + z


def _grids(redshift_edges: Array) -> list[dict[str, list[float]]]:
    edges_by_axis = {
        "chirp_mass_source": np.geomspace(0.05, 5e4, 73),  # in solar masses, with 12 bins to a decade
        "mass_ratio": np.linspace(0, 1, 21),
        # Zero is in the middle of a bin, because many simulations have no spins.
        "chi_eff": np.concatenate([[-1], np.linspace(-0.95, 0.95, 20), [1]]),
        "redshift": redshift_edges,
    }
    grids = []
    for axis, edges in edges_by_axis.items():
        rounded_edges = [float(f"{edge:.4g}") for edge in edges]  # They also appear in the file of --summary.
        grids.append({axis: rounded_edges})
    return grids


def draw(catalogue: Answer, rate_redshifts: list[float], title: str, path: Path) -> None:
    """Draw a table's histograms and the panel beside them, and write the figure.

    Args:
        catalogue: The totals of the table. Its last grids must be `grids_for_volumes` or `grids_for_a_list`.
        rate_redshifts: The redshifts at which it gives the merger rate, in any order. A list has none.
        title: The start of the figure's title.
        path: The file to write. Its suffix gives the format.
    """
    from matplotlib.figure import Figure

    lines = _lines_of(catalogue)
    has_counts = "expected_detections" in catalogue
    figure = Figure(figsize=(11, 6), layout="constrained")
    panels = figure.subplot_mosaic([["chirp_mass_source", "mass_ratio", "beside"], ["chi_eff", "redshift", "beside"]])

    for axis in _AXIS_LABELS:
        _draw_histograms(panels[axis], axis, lines, has_counts)

    mass_panel = panels["chirp_mass_source"]
    mass_panel.set(xscale="log", xlim=_occupied_range(_binned_by(catalogue, "chirp_mass_source"), spare_bins=3))
    mass_panel.xaxis.set_major_formatter("{x:g}")
    mass_panel.xaxis.set_minor_formatter(_label_twos_and_fives)
    _, highest_redshift = _occupied_range(_binned_by(catalogue, "redshift"), spare_bins=1)
    panels["redshift"].set_xlim(0, highest_redshift)

    if rate_redshifts:
        _draw_merger_rates(panels["beside"], rate_redshifts, lines, has_counts)
    else:
        _draw_detections_beyond(panels["beside"], lines)
    if len(lines) > 1:
        panels["beside"].legend(frameon=False)

    figure.suptitle(f"{title}. Shading is the table's sampling error.", fontsize=11)
    save_figure(figure, path, dots_per_inch=110)


def _lines_of(catalogue: Answer) -> list[_Line]:
    """Return a line for the whole catalogue, and then one for each of its largest groups."""
    # Each label starts with a space, because Matplotlib leaves one that starts with an underscore out of the legend.
    lines = [_Line(" All", catalogue, "black")]
    for number, label in enumerate(labels_by_size(catalogue)[:_MOST_GROUPS]):
        text = printable(label[:_LONGEST_LABEL]) or "(none)"
        text = text.replace("$", "\\$")  # A bare dollar sign would start a formula.
        lines.append(_Line(f" {text}", catalogue.by_group[label], f"C{number}"))
    return lines


def _binned_by(totals: Answer, axis: str) -> Mapping[str, Any]:
    """Return the totals in the figure's bins along one axis. The figure's grids come after any of the user's."""
    figure_grids = totals.binned[-len(_AXIS_LABELS) :]
    return figure_grids[list(_AXIS_LABELS).index(axis)]


def _edges_of(binned: Mapping[str, Any]) -> Array:
    """Return the edges of a grid that has one axis."""
    (edges,) = binned["axes"].values()
    return np.array(edges)


def _draw_histograms(panel: "Axes", axis: str, lines: list[_Line], has_counts: bool) -> None:
    """Draw each line's expected detections along one axis, or its weighted VT if the catalogue has no counts."""
    if has_counts:
        value_name = "expected_detections"
        error_name = "expected_detections_error"
        y_label = "Expected detections per bin"
    else:
        value_name = "sensitive_vt"
        error_name = "error"
        y_label = "Weighted VT per bin (Gpc³ yr)"

    for line in lines:
        binned = _binned_by(line.totals, axis)
        edges = _edges_of(binned)
        values = np.array(binned[value_name], dtype=float)
        errors = np.array(binned[error_name], dtype=float)
        panel.stairs(values, edges, color=line.colour, lw=1.4)
        panel.stairs(
            values + errors, edges, baseline=values - errors, fill=True, color=line.colour, alpha=_SHADING_ALPHA
        )
    panel.set(xlabel=_AXIS_LABELS[axis], ylabel=y_label)
    panel.set_ylim(bottom=0)


def _draw_merger_rates(panel: "Axes", redshifts: list[float], lines: list[_Line], has_counts: bool) -> None:
    """Draw each line's merger rate against redshift. The rate has physical units only if the catalogue has counts."""
    order = np.argsort(redshifts)
    z = np.array(redshifts)[order]
    for line in lines:
        rate = np.array(line.totals.merger_rate)[order]
        error = np.array(line.totals.merger_rate_error)[order]
        panel.plot(z, rate, color=line.colour, label=line.label)
        panel.fill_between(z, rate - error, rate + error, color=line.colour, alpha=_SHADING_ALPHA, lw=0)

    y_label = "Merger rate (Gpc⁻³ yr⁻¹)" if has_counts else "Merger rate, Σ weight × ψ"
    panel.set(xlabel="Redshift", ylabel=y_label)
    panel.set(xlim=(0, None), ylim=(0, None))


def _draw_detections_beyond(panel: "Axes", lines: list[_Line]) -> None:
    """Draw each line's expected detections beyond each redshift, on a scale that shows the few farthest."""
    edges = _edges_of(_binned_by(lines[0].totals, "redshift"))
    beyond_by_line = []
    for line in lines:
        in_bins = np.nan_to_num(np.array(_binned_by(line.totals, "redshift")["expected_detections"], dtype=float))
        beyond = np.append(np.cumsum(in_bins[::-1])[::-1], 0)
        panel.plot(edges, beyond, color=line.colour, label=line.label)
        beyond_by_line.append(beyond)
    panel.set(xlabel="Redshift", ylabel="Expected detections beyond this redshift")

    most = np.max(beyond_by_line)
    if most > 0:  # a logarithmic axis needs something to show
        fewest = min(_FEWEST_DETECTIONS_SHOWN, _LEAST_SHOWN * most)
        last_edge = np.flatnonzero(np.max(beyond_by_line, axis=0) >= fewest)[-1] + 1
        panel.set(yscale="log", ylim=(fewest, 2 * most), xlim=(0, 1.05 * edges[last_edge]))


def _occupied_range(binned: Mapping[str, Any], spare_bins: int) -> tuple[float, float]:
    """Return the ends of the part of an axis that holds some detections, with a few spare bins on each side."""
    edges = _edges_of(binned)
    totals = np.array(binned.get("sensitive_vt") or binned["expected_detections"], dtype=float)
    sizes = np.abs(np.nan_to_num(totals))
    occupied_bins = np.flatnonzero(sizes >= _LEAST_SHOWN * sizes.max())
    first_edge = max(occupied_bins[0] - spare_bins, 0)
    last_edge = min(occupied_bins[-1] + 1 + spare_bins, len(sizes))
    return edges[first_edge], edges[last_edge]


def _label_twos_and_fives(value: float, _position: float) -> str:
    """Return the label of a minor tick on a logarithmic axis. Only 2, 5, 20, 50 and so on get one."""
    leading_digit = f"{value:e}"[0]
    return f"{value:g}" if leading_digit in "25" else ""
