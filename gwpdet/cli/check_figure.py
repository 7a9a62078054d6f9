"""The figure of `gwpdet check`: the model's volume over the injections', in bins and as κ changes."""

from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from gwpdet.arrays import Array
from gwpdet.console import printable
from gwpdet.injections.check import CheckAnswer, RunCheck
from gwpdet.injections.comparison import BinRatio, KappaSlope, Ratio

_AXIS_LABELS = {
    "chirp_mass_source": r"Chirp mass $\mathcal{M}$ ($M_\odot$)",
    "mass_ratio": "Mass ratio $q$",
    "chi_eff": r"Effective spin $\chi_\mathrm{eff}$",
    "redshift": "Redshift $z$",
}
_WIDTH, _ROW_HEIGHT, _LEGEND_HEIGHT = 7.1, 1.95, 0.3  # in inches; the width is that of a journal's two columns
_POINT_COLOUR, _BAND_COLOUR = "#0072b2", "#f5d9a0"
_STYLE: dict = {"font.size": 8, "axes.titlesize": 8, "xtick.direction": "in", "ytick.direction": "in"}
_PAST_THE_OUTER_POINTS = 0.12  # The outer bins reach far into empty tails, so an axis ends this share of its span out.


def check_figure(answer: CheckAnswer) -> Figure:
    """Return a figure with a row of panels for each run of an `answer`, and one for their sum."""
    checks = {**answer.get("by_run", {}), "+".join(answer.runs): answer}
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(_WIDTH, _ROW_HEIGHT * len(checks) + _LEGEND_HEIGHT), layout="constrained")
        rows = figure.subfigures(len(checks), 1, squeeze=False)[:, 0]
        for row, (name, run_check) in zip(rows, checks.items(), strict=True):
            row.suptitle(_title(name, run_check), fontsize=9)
            _draw_run(row.subplots(1, len(_AXIS_LABELS) + 1, sharey=True), run_check)
        handles = [
            Line2D([], [], color=_POINT_COLOUR, marker="o", markersize=3, linestyle="none"),
            Patch(color=_BAND_COLOUR),
        ]
        labels = [r"Ratio, with the injections' noise ($1\sigma$)", r"The model's stated error ($1\sigma$)"]
        figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _title(name: str, run_check: RunCheck) -> str:
    title = f"{printable(name)}: whole ratio {run_check.ratio:.3f} ± {run_check.ratio * run_check.noise:.3f} (noise)"
    if run_check.model_error is not None:
        title += f" ± {run_check.ratio * run_check.model_error:.3f} (model)"
    return title


def _draw_run(panels: Sequence[Axes], run_check: RunCheck) -> None:
    *bin_panels, kappa_panel = panels
    for panel, (axis, ratios) in zip(bin_panels, run_check.bins.items(), strict=True):
        _draw_bins(panel, ratios, is_logarithmic=axis == "chirp_mass_source")
        panel.set_xlabel(_AXIS_LABELS[axis])
    _draw_kappa(kappa_panel, run_check.kappa)
    for panel in panels:
        panel.axhline(1, color="0.3", linewidth=0.6, zorder=1)
        panel.tick_params(which="both", top=True, right=True)
    panels[0].yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    panels[0].set_ylabel(r"$VT_\mathrm{model}\ /\ VT_\mathrm{injections}$")


def _draw_bins(panel: Axes, ratios: list[BinRatio], *, is_logarithmic: bool) -> None:
    edges = [ratios[0].low, *(ratio.high for ratio in ratios)]
    medians = np.array([ratio.median for ratio in ratios])
    model_errors = _model_errors(ratios)
    panel.stairs(1 + model_errors, edges, baseline=1 - model_errors, fill=True, color=_BAND_COLOUR, zorder=0)
    _draw_points(panel, medians, ratios)

    if is_logarithmic:
        panel.set_xscale("log")
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if medians[-1] < 30 * medians[0] else (1,)))
        panel.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        panel.xaxis.set_minor_formatter(NullFormatter())
    else:
        panel.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 3, 4, 5, 10]))
    if len(ratios) > 3:
        scale = panel.xaxis.get_transform()
        first, last = scale.transform(medians[[0, -1]])
        margin = _PAST_THE_OUTER_POINTS * (last - first)
        low, high = scale.inverted().transform(np.array([first - margin, last + margin]))
        panel.set_xlim(low, high)


def _draw_kappa(panel: Axes, kappa: KappaSlope) -> None:
    changes = np.array([ratio.kappa_change for ratio in kappa.ratios])
    model_errors = _model_errors(kappa.ratios)
    panel.fill_between(changes, 1 - model_errors, 1 + model_errors, color=_BAND_COLOUR, linewidth=0, zorder=0)
    _draw_points(panel, changes, kappa.ratios)
    panel.set(xlabel=r"Change in $\kappa$", xticks=changes, xmargin=0.1)


def _draw_points(panel: Axes, places: Array, ratios: Sequence[Ratio]) -> None:
    values = np.array([ratio.ratio for ratio in ratios])
    noises = values * [ratio.noise for ratio in ratios]
    panel.errorbar(places, values, noises, fmt="o", markersize=2.5, linewidth=0.8, color=_POINT_COLOUR)


def _model_errors(ratios: Sequence[Ratio]) -> Array:
    return np.array([ratio.model_error or 0 for ratio in ratios])
