"""A fit's figure: the merger rate and the distributions that it finds, above its posterior predictive checks."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from gwpdet.arrays import Array
from gwpdet.io.pictures import save_figure

if TYPE_CHECKING:
    from gwpdet.inference.result import Fit, PredictiveCheck, RateCurve

_BLUE = "#0072B2"  # These two stay distinct to readers who are colour-blind.
_ORANGE = "#D55E00"
_LABELS = {
    "mass_1_source": r"Primary mass $m_1$ [$M_\odot$]",
    "mass_ratio": r"Mass ratio $q$",
    "a_1": r"Spin magnitude $a_1$",
    "cos_tilt_1": r"Spin tilt $\cos\theta_1$",
    "chi_eff": r"Effective spin $\chi_\mathrm{eff}$",
    "redshift": r"Redshift $z$",
}
_DISTRIBUTIONS = {
    "mass_ratio": ("$p(q)$", (0, 1)),
    "a_1": ("$p(a_1)$", (0, 1)),
    "cos_tilt_1": (r"$p(\cos\theta_1)$", (-1, 1)),
    "chi_eff": (r"$p(\chi_\mathrm{eff})$", (-0.75, 0.75)),
}
_STYLE = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.linewidth": 0.6,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # Journals refuse the default, which is type 3.
}
_PAGE_WIDTH_INCHES = 7.2
_DECADES_OF_RATE = 4.5


def draw_fit(fit: "Fit", path: Path) -> None:
    """Draw a `fit` to the file at `path`, as wide as a journal's page. Lines are medians, and bands hold 90%."""
    distributions = [name for name in _DISTRIBUTIONS if name in fit.rates]
    has_spins = len(distributions) > 1
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure(figsize=(_PAGE_WIDTH_INCHES, 6.4 if has_spins else 4.4), layout="constrained")
        rows: Any = figure.subfigures(3 if has_spins else 2, height_ratios=[1.3, 0.9, 1.05] if has_spins else [1.1, 1])
        if has_spins:
            mass_axes, redshift_axes = rows[0].subplots(1, 2, width_ratios=[1.6, 1])
            distribution_axes = rows[1].subplots(1, len(distributions))
        else:
            mass_axes, redshift_axes, *distribution_axes = rows[0].subplots(1, 3, width_ratios=[1.5, 1, 1])

        _draw_rate_by_mass(mass_axes, fit.rates.mass_1_source, fit.summary.reference_redshift)
        _draw_rate_by_redshift(redshift_axes, fit.rates.redshift, fit.checks.redshift.observed)
        for axes, name in zip(distribution_axes, distributions, strict=True):
            _draw_distribution(axes, name, fit.rates[name])

        check_axes = rows[-1].subplots(1, len(fit.checks), sharey=True)
        for axes, (name, check) in zip(check_axes, fit.checks.items(), strict=True):
            _draw_check(axes, name, check)
        check_axes[0].set_ylabel("Share of detections below")
        check_axes[0].legend(loc="upper left", fontsize=8, handlelength=1, borderaxespad=0.3)
        save_figure(figure, path, dots_per_inch=200)


def _draw_band(axes: Axes, positions: Array, by_sample: Array) -> Array:
    """Draw the median and the 90% band of some curves, and return their 5, 50 and 95% points."""
    quantiles = np.quantile(by_sample, [0.05, 0.5, 0.95], axis=0)
    axes.fill_between(positions, quantiles[0], quantiles[2], color=_BLUE, alpha=0.25, linewidth=0, label="90% interval")
    axes.plot(positions, quantiles[1], color=_BLUE, linewidth=1.2, label="Median")
    return quantiles


def _draw_rate_by_mass(axes: Axes, curve: "RateCurve", redshift: float) -> None:
    *_, high = _draw_band(axes, curve.positions, curve.rates)
    highest = 2 * high.max()
    lowest = highest / 10**_DECADES_OF_RATE
    visible = curve.positions[high > lowest]
    axes.set(xscale="log", yscale="log", ylim=(lowest, highest), xlim=(visible[0] / 1.1, visible[-1] * 1.1))
    axes.set_xlabel(_LABELS["mass_1_source"])
    axes.set_ylabel(r"$\mathrm{d}\mathcal{R}/\mathrm{d}m_1$ [Gpc$^{-3}$ yr$^{-1}$ $M_\odot^{-1}$]")
    axes.legend(loc="upper right", title=f"At $z = {redshift:.2g}$", reverse=True, alignment="left")
    _use_plain_mass_ticks(axes, (1, 2, 5))


def _draw_rate_by_redshift(axes: Axes, curve: "RateCurve", event_redshifts: Array) -> None:
    """Draw the rate a little past the farthest event. Beyond that it is only the model's extrapolation."""
    farthest = min(1.5 * np.median(event_redshifts.max(axis=1)), curve.positions[-1])
    shown = np.searchsorted(curve.positions, farthest) + 1
    _draw_band(axes, curve.positions[:shown], curve.rates[:, :shown])
    axes.set(yscale="log", xlim=(0, farthest), xlabel=_LABELS["redshift"])
    axes.set_ylabel(r"$\mathcal{R}(z)$ [Gpc$^{-3}$ yr$^{-1}$]")


def _draw_distribution(axes: Axes, name: str, curve: "RateCurve") -> None:
    label, limits = _DISTRIBUTIONS[name]
    bin_width = curve.positions[1] - curve.positions[0]
    densities = curve.rates / (bin_width * curve.rates.sum(axis=1, keepdims=True))
    *_, high = _draw_band(axes, curve.positions, densities)
    axes.set(xlim=limits, ylim=(0, 1.1 * high.max()), xlabel=_LABELS[name], ylabel=label)


def _draw_check(axes: Axes, name: str, check: "PredictiveCheck") -> None:
    event_count = check.observed.shape[1]
    shares = (np.arange(event_count) + 0.5) / event_count
    for label, catalogues, colour in (("Predicted", check.predicted, _BLUE), ("Observed", check.observed, _ORANGE)):
        low, median, high = np.quantile(np.sort(catalogues, axis=1), [0.05, 0.5, 0.95], axis=0)
        axes.fill_betweenx(shares, low, high, color=colour, alpha=0.25, linewidth=0)
        axes.plot(median, shares, color=colour, linewidth=1, label=label)
    verdict = f"$p = {check.p_value:.2f}$" if check.passes else "Fails: $p < 0.01$"
    axes.text(0.96, 0.05, verdict, transform=axes.transAxes, horizontalalignment="right", fontsize=8)
    axes.set(ylim=(0, 1), xlabel=_LABELS[name])
    if name == "mass_1_source":
        axes.set_xscale("log")
        _use_plain_mass_ticks(axes, (1, 3))


def _use_plain_mass_ticks(axes: Axes, multiples: tuple[int, ...]) -> None:
    axes.xaxis.set_major_locator(LogLocator(subs=multiples))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda mass, _: f"{mass:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
