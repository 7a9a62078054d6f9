"""How much of the gap between the two fits of hierarchical_inference.py is the injections' own noise?

The emulator's posterior is reweighted to the real injections, and to mock sets of the same size that it found itself.
A mock set has no error but its noise, so the spread of their shifts is what a perfect emulator would show.
"""

from pathlib import Path

import numpy as np

from gwpdet import Emulator
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import FlatCosmology, cosmology_for
from gwpdet.populations.population import Hyperparameters, Population
from gwpdet.populations.reference import FIDUCIAL, INJECTION_COSMOLOGY, REFERENCE_POPULATIONS
from gwpdet.threads import parallel_map
from gwpdet_training.injections.readers import read_injections
from gwpdet_training.injections.table import Injections
from public_data import parser

EVENTS = 59
flags = parser(__doc__)
flags.add_argument("--fit", type=Path, default=Path("inference"), help="the output of hierarchical_inference.py")
flags.add_argument("--sets", type=int, default=16)
arguments = flags.parse_args()

o3, cosmology = Emulator(), cosmology_for(FlatCosmology(**INJECTION_COSMOLOGY))
real = read_injections(arguments.data / "o3_bbh_found.h5", cosmology)
with np.load(arguments.fit / "emulator.npz") as fit:
    sites = {name: name if name in fit else f"log10_{name}" for name in FIDUCIAL}
    draws = {site: fit[site].ravel()[::2].astype(float) for site in sites.values()}
columns = [draws[site] if site == name else 10 ** draws[site] for name, site in sites.items()]
members = [dict(zip(sites, row, strict=True)) for row in np.transpose(columns).tolist()]
emulated = [a.efficiency for a in o3.efficiency(hyperparameters=members, cosmology=INJECTION_COSMOLOGY).results]


def mock(seed: int) -> Injections:
    parent = REFERENCE_POPULATIONS["injected_bbh"]
    found = o3.detections(population=parent, n_detections=len(real.found), seed=seed, cosmology=INJECTION_COSMOLOGY)
    binaries = Binaries.from_source_frame(np, cosmology, **found.binaries)
    log_draw = Population.parse(parent).log_density(np, cosmology, binaries)
    return Injections(binaries, real.found, log_draw, len(real.found) / found.efficiency, real.time_yr)


def shifts(injections: Injections) -> list[float]:
    """Of each mean, in standard deviations. With the rate integrated out, the likelihood goes as ξ^(−events)."""
    reweighted = [injections.reweight(Hyperparameters(**m).as_population(), cosmology).efficiency for m in members]
    weights = np.divide(emulated, reweighted) ** EVENTS
    return [(values.mean() - np.average(values, weights=weights)) / values.std() for values in draws.values()]


observed, *noise = parallel_map(shifts, [real, *map(mock, range(arguments.sets))])
print("| Parameter | Shift from the real injections (σ) | From mock sets, rms |\n|---|---|---|")
for site, shift, spread in zip(draws, observed, np.sqrt(np.mean(np.square(noise), axis=0)), strict=True):
    print(f"| `{site}` | {shift:+.2f} | {spread:.2f} |")
print(
    f"{np.sum(np.abs(noise).max(axis=1) > 0.3)} of {arguments.sets} mock sets shift some parameter by more than 0.3 σ"
)
