"""A year's black hole mergers in O4b and in the detectors to come, and how far each sees.

The population is forecast_bbh: the LVK's fit to GWTC-5, whose rate goes on as Madau and Dickinson's star formation
does. It peaks near z = 1.9, and then falls as (1 + z)^−2.9.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gwpdet import Client, Emulator
from gwpdet.interface import Interface

MODELS = ("o4b", "o5", "asharp", "et", "ce", "et_2ce")


def print_detections(gwpdet: Interface) -> None:
    print("Model   Detections a year  Model's error  Share of the mergers")
    for name in MODELS:
        answer = gwpdet.efficiency(population="forecast_bbh", model=name)
        a_year = answer.expected_detections / gwpdet.card(name).observing_time_yr
        print(f"{name:7} {a_year:17,.0f} {answer.model_error:14.0%} {answer.efficiency:21.2%}")


def draw_reach(gwpdet: Interface, path: Path) -> None:
    """For equal masses with no spin: the farthest redshift at which one merger in ten is detected."""
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    for name in MODELS:
        domain = gwpdet.card(name).domain
        masses, z = np.geomspace(domain.mass_min, domain.mass_max, 120), np.geomspace(0.01, domain.redshift_max, 500)
        each, where = (grid.ravel() for grid in np.meshgrid(masses, z, indexing="ij"))
        pdet = gwpdet.evaluate({"mass_1_source": each, "mass_2_source": each, "redshift": where}, model=name).pdet
        axes.plot(2 * masses, np.where(pdet > 0.1, where, 1e-3).reshape(len(masses), -1).max(axis=1), label=name)
    axes.set(xscale="log", xlabel="Total source-frame mass (solar masses)", xlim=(0.2, 2e4))
    axes.set(yscale="log", ylabel="Redshift at which 10% are detected", ylim=(0.01, 120))
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--url", help="Ask this service, and not this process")
    flags.add_argument("--output", type=Path, default=Path("forecasts.png"))
    arguments = flags.parse_args()
    backend = Client(arguments.url) if arguments.url else Emulator()
    print_detections(backend)
    draw_reach(backend, arguments.output)
