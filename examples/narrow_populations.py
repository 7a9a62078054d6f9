"""ξ as a spin or mass distribution narrows: reweighted injections run out, and the emulator does not."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gwpdet import Emulator
from gwpdet.cosmology import FlatCosmology, cosmology_for
from gwpdet.populations.population import Hyperparameters
from gwpdet.populations.reference import FIDUCIAL, INJECTION_COSMOLOGY
from gwpdet_training.injections.readers import read_injections
from public_data import parser

flags = parser(__doc__)
flags.add_argument("--output", type=Path, default=Path("narrow.png"))
arguments = flags.parse_args()

cosmology = cosmology_for(FlatCosmology(**INJECTION_COSMOLOGY))
injections = read_injections(arguments.data / "o3_bbh_found.h5", cosmology)
experiments = {
    "Spin width sigma_chi": (np.geomspace(1e-6, 1, 37), lambda width: FIDUCIAL | {"sigma_chi": width}),
    "Width of a lone mass peak, sigma_m (M☉)": (
        np.geomspace(1e-6, 10, 43),
        lambda width: FIDUCIAL | {"f_peak": 1, "sigma_m": width},
    ),
}

figure = Figure(figsize=(10, 5.5), layout="constrained")
for (top, bottom), (label, (widths, vary)) in zip(
    figure.subplots(2, 2, sharex="col").T, experiments.items(), strict=True
):
    members = [vary(float(width)) for width in widths]
    emulated = Emulator().efficiency(hyperparameters=members, cosmology=INJECTION_COSMOLOGY).results
    reweighted = [injections.reweight(Hyperparameters(**member).as_population(), cosmology) for member in members]
    top.plot(widths, [r.efficiency for r in reweighted], "--", color="#d55e00", label="Real injections, reweighted")
    top.plot(widths, [a.efficiency for a in emulated], color="#0072b2", label="o3")
    bottom.plot(widths, [r.relative_error**-2 for r in reweighted], "--", color="#d55e00")
    bottom.plot(widths, [a.n_effective for a in emulated], color="#0072b2")
    top.set(xscale="log", ylabel="ξ", ylim=(0, 2 * emulated[0].efficiency))
    bottom.set(xlabel=label, yscale="log", ylabel="Effective samples", ylim=(0.7, 3e4))
figure.legend(*top.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
figure.savefig(arguments.output, dpi=90)
