"""A catalogue's detected distributions and its merger rate, as one figure."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gwpdet.answers import Answer
from gwpdet.arrays import Array
from gwpdet.console import printable
from gwpdet.errors import GwpdetError, InvalidInputError
from gwpdet.io.files import written_whole
from gwpdet.version import VERSION

_FORMATS = (".png", ".pdf", ".svg")
_MOST_GROUPS = 8  # the rest are left to the total's line
_LABELS = {
    "chirp_mass_source": "Source-frame chirp mass (M$_\\odot$)",
    "mass_ratio": "Mass ratio",
    "chi_eff": "$\\chi_\\mathrm{eff}$",
    "redshift": "Redshift",
}
_SHOWN = 1e-3  # an axis ends where the bins hold less than this of the fullest
RATE_REDSHIFTS = np.expm1(np.linspace(0, np.log(11), 41)).round(3).tolist()


def require_drawable(path: Path) -> None:
    """Before any work is done."""
    if path.suffix.lower() not in _FORMATS:
        raise InvalidInputError(
            f"cannot tell a format from {path.name}; end it in {', '.join(_FORMATS)}", field="--plot"
        )
    try:
        import matplotlib  # noqa: F401
    except ModuleNotFoundError:
        raise GwpdetError("--plot needs Matplotlib; install gwpdet with its `plot` extra") from None


def grids_to_draw(redshift_max: float) -> list[dict[str, list[float]]]:
    """One for each panel."""
    edges = {
        "chirp_mass_source": np.geomspace(0.05, 5e4, 73),
        "mass_ratio": np.linspace(0, 1, 21),
        "chi_eff": np.concatenate([[-1], np.linspace(-0.95, 0.95, 20), [1]]),  # with zero in the middle of a bin
        "redshift": np.expm1(np.linspace(0, np.log1p(redshift_max), 29)),
    }
    return [{axis: [float(f"{edge:.4g}") for edge in own]} for axis, own in edges.items()]


def draw(totals: Answer, redshifts: list[float], title: str, path: Path) -> None:
    """`totals` has the grids of `grids_to_draw` last, and the merger rate at `redshifts`."""
    from matplotlib.figure import Figure

    groups = totals.get("by_group", {})
    largest = sorted(groups, key=lambda label: -groups[label].total)[:_MOST_GROUPS]
    # A dollar sign would start a formula, and a leading underscore would hide a line from the legend.
    lines = [(" All", totals, "black")]
    for number, label in enumerate(largest):
        shown = printable(label[:40]) or "(none)"
        lines.append((f" {shown}".replace("$", "\\$"), groups[label], f"C{number}"))
    is_counted = "expected_detections" in totals

    figure = Figure(figsize=(11, 6), layout="constrained")
    panels = figure.subplot_mosaic([["chirp_mass_source", "mass_ratio", "rate"], ["chi_eff", "redshift", "rate"]])
    for place, (axis, label) in enumerate(_LABELS.items(), start=-len(_LABELS)):
        for _, own, colour in lines:
            _histogram(panels[axis], own.binned[place], colour, is_counted)
        panels[axis].set(
            xlabel=label, ylabel="Expected detections per bin" if is_counted else "Weighted VT per bin (Gpc³ yr)"
        )
        panels[axis].set_ylim(bottom=0)
    panels["chirp_mass_source"].set(xscale="log", xlim=_occupied(totals.binned[-4], 3))
    panels["chirp_mass_source"].xaxis.set_major_formatter("{x:g}")
    panels["chirp_mass_source"].xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
    panels["redshift"].set_xlim(0, _occupied(totals.binned[-1], 1)[1])

    order = np.argsort(redshifts)
    for label, own, colour in lines:
        rate, error = np.array([own.merger_rate, own.merger_rate_error])[:, order]
        panels["rate"].plot(np.sort(redshifts), rate, color=colour, label=label)
        panels["rate"].fill_between(np.sort(redshifts), rate - error, rate + error, color=colour, alpha=0.2, lw=0)
    panels["rate"].set(
        xlabel="Redshift", ylabel="Merger rate (Gpc⁻³ yr⁻¹)" if is_counted else "Merger rate, Σ weight × ψ"
    )
    panels["rate"].set(xlim=(0, None), ylim=(0, None))
    if groups:
        panels["rate"].legend(frameon=False)
    figure.suptitle(f"{title}. Shading is the catalogue's sampling error.", fontsize=11)
    with written_whole(path) as draft:
        figure.savefig(draft, format=path.suffix.lower()[1:], dpi=110, metadata={"Creator": f"gwpdet {VERSION}"})


def _edges(binned: Mapping[str, Any]) -> Array:
    (edges,) = binned["axes"].values()
    return np.array(edges)


def _histogram(axes: Any, binned: Mapping[str, Any], colour: str, is_counted: bool) -> None:
    names = ("expected_detections", "expected_detections_error") if is_counted else ("sensitive_vt", "error")
    values, errors = (np.array(binned[name], dtype=float) for name in names)
    axes.stairs(values, _edges(binned), color=colour, lw=1.4)
    axes.stairs(values + errors, _edges(binned), baseline=values - errors, fill=True, color=colour, alpha=0.2)


def _occupied(binned: Mapping[str, Any], margin: int) -> tuple[float, float]:
    values, edges = np.abs(np.nan_to_num(np.array(binned["sensitive_vt"], dtype=float))), _edges(binned)
    shown = np.flatnonzero(values >= _SHOWN * values.max())
    return edges[max(shown[0] - margin, 0)], edges[min(shown[-1] + 1 + margin, len(values))]
