"""Injection files in the LVK's real layouts, found by one of our models with its reach changed in a known way.

The draws and their densities are written out here with NumPy and astropy, so they share no code with the check.
"""

import astropy.cosmology
import h5py
import numpy as np

from gwpdet import Emulator
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import cosmology_for
from gwpdet.network.observing_runs import OBSERVING_RUNS
from gwpdet.populations.drawing.points import sobol_points
from gwpdet.requests import EfficiencyRequest
from gwpdet.selection.sampling import Sampler

YEAR = 365.25 * 86400
LVK_UNIVERSE = astropy.cosmology.FlatLambdaCDM(H0=67.9, Om0=0.3065)
MASSES, Z_MAX = (5, 100), 1.6
POPULATION = {
    "mass": {"model": "power_law", "alpha": -2, "m1_min": 6, "m1_max": 80, "beta_q": 1, "m2_min": 6},
    "spin": {"model": "truncated_normal", "mu_chi": 0.2, "sigma_chi": 0.5},
    "redshift": {"model": "power_law", "kappa": 2, "z_max": 1.5},
}
O4A_START, O4A_SECONDS = 1366933504, 23_846_400  # The real file starts three weeks before the run.
SPINS = [f"spin{body}{axis}" for body in "12" for axis in "xyz"]
STORE = Emulator().store


def unchanged(mass, distance):
    return 1.0


def in_mass_and_distance(mass, distance):
    """The factor on the reach, by detector-frame total mass and by distance in Gpc."""
    return 0.93 * (mass / 60) ** 0.06 * (1 + distance) ** -0.04


def true_pdet(model, binaries, reach):
    distance = binaries.luminosity_distance_gpc
    factor = reach(binaries.mass_1_detector + binaries.mass_2_detector, distance)
    return STORE.get(model).run("averaged", binaries.replace(luminosity_distance_gpc=distance / factor))


def true_volumes(model, population, reach):
    """Weighted binaries of a population, and each one's part of ξ in the stored model and with the changed reach."""
    cosmology = cosmology_for("Planck15")
    distribution = EfficiencyRequest.parse({"population": population}).stated.build(np, cosmology)
    binaries, weights = Sampler(cosmology, "hybrid", "averaged").draw(distribution, sobol_points(7, 2**17))
    return binaries, *(weights * true_pdet(model, binaries, change) / 2**17 for change in (unchanged, reach))


def draw(model, count, seed, reach=unchanged, universe=LVK_UNIVERSE, z_max=Z_MAX):
    """Rows under the LVK's names, with `far` and the factors of their density. They are nearby, so many are found."""
    rng = np.random.default_rng(seed)
    low, high = MASSES
    mass_1 = low * (high / low) ** rng.random(count)
    mass_2 = np.sqrt(rng.uniform(low**2, mass_1**2))
    z = z_max * rng.random(count) ** (2 / 3)
    grid = np.linspace(0, z_max, 4001)
    distance = np.interp(z, grid, universe.luminosity_distance(grid).value)
    rows = {"mass1_source": mass_1, "mass2_source": mass_2, "z": z, "redshift": z, "luminosity_distance": distance}
    rows["lnpdraw_mass1_source"] = -np.log(mass_1 * np.log(high / low))
    rows["lnpdraw_mass2_source_GIVEN_mass1_source"] = np.log(2 * mass_2 / (mass_1**2 - low**2))
    rows["lnpdraw_z"] = np.log(1.5 * np.sqrt(z / z_max) / z_max)
    for body in ("spin1", "spin2"):
        a, tilt, azimuth = rng.random(count), np.arccos(rng.uniform(-1, 1, count)), rng.uniform(0, 2 * np.pi, count)
        rows |= {f"{body}_magnitude": a, f"{body}_polar_angle": tilt, f"{body}_azimuthal_angle": azimuth}
        in_plane = a * np.sin(tilt)
        rows |= {f"{body}x": in_plane * np.cos(azimuth), f"{body}y": in_plane * np.sin(azimuth)}
        rows[f"{body}z"] = a * np.cos(tilt)
        rows[f"lnpdraw_{body}_magnitude"] = np.zeros(count)
        rows[f"lnpdraw_{body}_polar_angle"] = np.log(np.sin(tilt) / 2)
        rows[f"lnpdraw_{body}_azimuthal_angle"] = np.full(count, -np.log(2 * np.pi))
    rows |= {"inclination": np.arccos(rng.uniform(-1, 1, count)), "declination": np.arcsin(rng.uniform(-1, 1, count))}
    rows |= {"right_ascension": rng.uniform(0, 2 * np.pi, count), "polarization": rng.uniform(0, np.pi, count)}

    spins = [rows["spin1_magnitude"], rows["spin2_magnitude"]]
    tilts = [np.cos(rows["spin1_polar_angle"]), np.cos(rows["spin2_polar_angle"])]
    binaries = Binaries(mass_1 * (1 + z), mass_2 * (1 + z), distance / 1000, z, *spins, *tilts)
    pdet = true_pdet(model, binaries, reach)
    found = rng.random(count) < pdet
    rows["far"] = np.where(found, 10 ** rng.uniform(-3, 0, count), 10 ** rng.uniform(0.1, 3, count))
    # As in the real files, most of what was missed is left out.
    is_recorded = found | (rng.random(count) < pdet)
    return {name: column[is_recorded] for name, column in rows.items()}


def joined(parts):
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _times_in(run, count):
    start, end, _ = OBSERVING_RUNS[run]
    return np.linspace(start + 1, end - 1, count)


def write_events(path, rows, fields, **attributes):
    """Any of the `fields` that the rows lack is filled with infinity, which as a false-alarm rate finds nothing."""
    events = np.empty(len(rows["far"]), dtype=[(name, float) for name in fields])
    for name in fields:
        events[name] = rows.get(name, np.inf)
    with h5py.File(path, "w") as file:
        file["events"] = events
        file.attrs.update(attributes)
    return path


def write_o4a(path, rows, drawn, fields=None):
    """The rows are of `drawn` injections within the run. The file also counts those of the weeks around it."""
    count = len(rows["far"])
    by_gstlal = np.arange(count) % 2 == 0
    rows = rows | {"time_geocenter": _times_in("o4a", count), "weights": np.ones(count)}
    rows |= {"gstlal_far": np.where(by_gstlal, rows["far"], np.inf), "mbta_far": np.where(by_gstlal, 50, rows["far"])}
    searches = ["cwb-bbh", "gstlal", "mbta", "pycbc"]
    fields = fields or [*(rows.keys() - {"far", "redshift"}), "cwb-bbh_far", "pycbc_far"]
    generated = drawn * O4A_SECONDS / (OBSERVING_RUNS["o4a"].time_yr * YEAR)
    return write_events(
        path, rows, fields, searches=searches, total_analysis_time=O4A_SECONDS, total_generated=generated
    )


def write_mixture(path, by_run, fields=None):
    """`by_run` has each run's rows, and how many were drawn. The weights make up for their unequal numbers."""
    seconds, generated = 43_151_200, sum(drawn for _, drawn in by_run.values())
    joint_density = "lnpdraw_mass1_source_mass2_source_redshift_" + "_".join(SPINS)
    parts = []
    for run, (rows, drawn) in by_run.items():
        count = len(rows["far"])
        weight = (OBSERVING_RUNS[run].time_yr * YEAR / drawn) / (seconds / generated)
        log_density = rows["lnpdraw_mass1_source"] + rows["lnpdraw_mass2_source_GIVEN_mass1_source"] + rows["lnpdraw_z"]
        is_searched = run == "o3"
        added = {
            joint_density: log_density - 2 * np.log(4 * np.pi * rows["spin1_magnitude"] * rows["spin2_magnitude"]),
            "weights": np.full(count, weight),
            "time_geocenter": _times_in(run, count),
            "o3_gstlal_far": np.where(is_searched, rows["far"], np.inf),
            "semianalytic_observed_phase_maximized_snr_net": np.where(is_searched, 0, 10 - np.log10(rows["far"])),
        }
        parts.append(rows | added)
    searches = ["o3_cwb", "o3_gstlal", "o3_mbta", "o3_pycbc_bbh", "o3_pycbc_hyperbank"]
    binary = ["mass1_source", "mass2_source", "redshift", "luminosity_distance", *SPINS]
    fields = fields or list(dict.fromkeys([*binary, *added, *(f"{search}_far" for search in searches)]))
    return write_events(
        path, joined(parts), fields, searches=searches, total_analysis_time=seconds, total_generated=generated
    )
