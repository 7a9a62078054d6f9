"""The validation figures."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import ks_2samp

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.io.files import written_whole

LABELS = {
    "mass_1_source": "Primary mass (M☉)",
    "mass_2_source": "Secondary mass (M☉)",
    "mass_ratio": "Mass ratio",
    "a_1": "Primary spin",
    "a_2": "Secondary spin",
    "cos_tilt_1": "cos θ₁",
    "cos_tilt_2": "cos θ₂",
    "chi_eff": "Effective spin",
    "redshift": "Redshift",
    "luminosity_distance_gpc": "Luminosity distance (Gpc)",
    "cos_inclination": "cos ι",
    "sin_declination": "sin δ",
    "right_ascension": "Right ascension",
    "polarization_angle": "Polarisation angle",
}
_STYLES = [("#0072b2", "-"), ("#d55e00", "--"), ("#009e73", "-."), ("#cc79a7", ":")]
_SHELLS_GPC = ((0, 2), (2, 4), (4, 8), (8, 16))
Samples = Mapping[str, Binaries]


def _grid(rows: int, columns: int, title: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.4 * columns, 2.6 * rows + 0.6), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _style(index: int) -> dict[str, Any]:
    colour, line = _STYLES[index % len(_STYLES)]
    return {"color": colour, "linestyle": line, "linewidth": 1.5}


def save(figure: Figure, path: Path) -> None:
    with written_whole(path) as draft:
        figure.savefig(draft, dpi=90)


def _histograms(axes: Any, name: str, samples: Samples, real: Binaries | None) -> None:
    values = getattr(real or next(iter(samples.values())), name)
    logarithmic = name.startswith("mass_") and name != "mass_ratio" and values.max() > 5 * values.min()
    edges = (np.geomspace if logarithmic else np.linspace)(values.min(), values.max() + 1e-9, 25)

    def shares(binaries: Binaries) -> Array:
        return np.histogram(getattr(binaries, name), edges)[0] / len(binaries)

    if real:
        axes.stairs(shares(real), edges, fill=True, color="0.82", label="Real injections")
    for index, (label, binaries) in enumerate(samples.items()):
        axes.stairs(shares(binaries), edges, label=label, **_style(index))
    if real:
        p_values = (ks_2samp(getattr(b, name), values, method="asymp").pvalue for b in samples.values())
        axes.set_title("KS p: " + ", ".join(f"{p:.2g}" for p in p_values), fontsize=9)
    axes.set(xlabel=LABELS[name], xscale="log" if logarithmic else "linear", ylim=(0, None))
    axes.tick_params(which="minor", labelbottom=False)


def _legend(figure: Figure, axes: Any) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)


def distributions(title: str, names: tuple[str, ...], samples: Samples, real: Binaries) -> Figure:
    figure, grid = _grid(-(-len(names) // 3), 3, title)
    for axes, name in zip(grid.flat, names, strict=False):
        _histograms(axes, name, samples, real)
    for axes in grid[:, 0]:
        axes.set_ylabel("Share of detections")
    _legend(figure, grid[0, 0])
    return figure


def unchecked(rows: Mapping[str, tuple[tuple[str, ...], Samples]]) -> Figure:
    figure, grid = _grid(len(rows), 4, "Detections where no real injection can check them")
    for line, (population, (names, samples)) in zip(grid, rows.items(), strict=True):
        for axes, name in zip(line, names, strict=True):
            _histograms(axes, name, samples, None)
        line[0].set_ylabel(f"Share of {population}")
    _legend(figure, grid[0, 0])
    return figure


def efficiencies(real: Array, relative_errors: Array, emulated: Mapping[str, Array]) -> Figure:
    figure, grid = _grid(1, 2, "Random populations: emulated against reweighted ξ")
    figure.set_size_inches(10, 4.2)
    direct, residual = grid[0]
    direct.plot([real.min(), real.max()], [real.min(), real.max()], color="0.6", linewidth=1)
    residual.errorbar(real, 0 * real, 100 * relative_errors, fmt="none", color="0.75", label="Injections' own noise")
    for index, (label, values) in enumerate(emulated.items()):
        marks = {"marker": "os^v"[index % 4], "markersize": 4, "linestyle": "", "color": _style(index)["color"]}
        direct.plot(real, values, **marks)
        residual.plot(real, 100 * (values / real - 1), label=label, **marks)
    direct.set(xscale="log", yscale="log", xlabel="Reweighted ξ", ylabel="Emulated ξ")
    residual.set(xscale="log", xlabel="Reweighted ξ", ylabel="Difference (%)")
    _legend(figure, residual)
    return figure


def shells(samples: Samples, real: Binaries) -> Figure:
    figure, grid = _grid(2, 2, "Primary masses of detections, in shells of luminosity distance")
    figure.set_size_inches(10, 6.5)
    for axes, (near, far) in zip(grid.flat, _SHELLS_GPC, strict=True):
        curves = [("Real injections", real, {"color": "0.75", "linewidth": 4})]
        curves += [(label, binaries, _style(index)) for index, (label, binaries) in enumerate(samples.items())]
        for label, binaries, style in curves:
            distance = binaries.luminosity_distance_gpc
            masses = np.sort(binaries.mass_1_source[(distance >= near) & (distance < far)])
            axes.plot(masses, np.arange(1, len(masses) + 1) / max(len(masses), 1), label=label, **style)
        axes.set(title=f"{near} to {far} Gpc", xlabel=LABELS["mass_1_source"], ylabel="Cumulative share")
    _legend(figure, grid[0, 0])
    return figure
