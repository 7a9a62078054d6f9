"""A made-up campaign, written in each of the LVK's layouts."""

import astropy.cosmology
import h5py
import numpy as np

from gwpdet import Emulator

GENERATED = 40_000
HALF_A_YEAR = 365.25 * 86400 / 2
PARENT = {
    "mass": {"model": "power_law", "alpha": 0, "m1_min": 10, "m1_max": 60, "beta_q": 0, "m2_min": 5},
    "spin": {"model": "uniform"},
    "redshift": {"model": "power_law", "kappa": 1, "z_max": 0.8},
}
SPINS = [f"spin{body}{axis}" for body in "12" for axis in "xyz"]
SKY = ("right_ascension", "declination", "polarization")


def campaign(count):
    """Found as o3 would find them, with false-alarm rates on either side of 1."""
    rng, universe = np.random.default_rng(0), astropy.cosmology.Planck15
    grid = np.linspace(0, 0.8, 4001)
    volume = universe.comoving_volume(grid).value
    z = np.interp(rng.random(count), volume / volume[-1], grid)
    mass_1 = rng.uniform(10, 60, count)
    rows = {"mass1_source": mass_1, "mass2_source": rng.uniform(5, mass_1), "redshift": z}
    for body in "12":
        direction = rng.normal(size=(3, count))
        vector = rng.random(count) * direction / np.linalg.norm(direction, axis=0)
        rows |= {f"spin{body}{axis}": part for axis, part in zip("xyz", vector, strict=True)}
    rows |= {"inclination": np.arccos(rng.uniform(-1, 1, count)), "declination": np.arcsin(rng.uniform(-1, 1, count))}
    rows |= {"right_ascension": rng.uniform(0, 2 * np.pi, count), "polarization": rng.uniform(0, np.pi, count)}
    found = rng.random(count) < Emulator().predict(rows)
    return rows | {
        "far": np.where(found, 10 ** rng.uniform(-2, 0, count), 10 ** rng.uniform(0, 3, count)),
        "distance": np.interp(z, grid, universe.luminosity_distance(grid).value),
        "p_masses": 1 / (50 * (mass_1 - 5)),
        "p_z": np.interp(z, grid, 4 * np.pi * universe.differential_comoving_volume(grid).value) / volume[-1],
    }


def _magnitude(rows, body):
    return np.linalg.norm([rows[f"spin{body}{axis}"] for axis in "xyz"], axis=0)


def _cartesian_density(rows):
    return rows["p_masses"] * rows["p_z"] / (4 * np.pi * _magnitude(rows, 1) * _magnitude(rows, 2)) ** 2


def _shared(rows, *more):
    return {name: rows[name] for name in ("mass1_source", "mass2_source", "inclination", *SPINS, *more)}


def write_o3(path, rows, generated=GENERATED):
    by_gstlal = np.arange(len(rows["far"])) % 2 == 0
    columns = _shared(rows, "redshift", "distance", *SKY) | {"sampling_pdf": _cartesian_density(rows)}
    for search, ran, absent in (("gstlal", by_gstlal, 0), ("cwb", ~by_gstlal, -1)):
        columns[f"far_{search}"] = np.where(ran, rows["far"], absent)
        columns[f"ifar_{search}"] = np.where(ran, 1 / rows["far"], absent)
    with h5py.File(path, "w") as file:
        file.create_group("injections").update(columns | {"mixture_weight": np.ones(len(by_gstlal))})
        for node in (file, file["injections"]):
            node.attrs.update(total_generated=generated, analysis_time_s=HALF_A_YEAR)


def _write_events(path, rows, columns, searches, generated):
    columns |= {"luminosity_distance": rows["distance"], f"{searches[0]}_far": np.full(len(rows["far"]), np.inf)}
    with h5py.File(path, "w") as file:
        file["events"] = np.rec.fromarrays(list(columns.values()), names=list(columns))
        file.attrs.update(total_generated=generated, total_analysis_time=HALF_A_YEAR, searches=searches)


def write_gwtc4_mixture(path, rows, generated=GENERATED):
    early, weights = rows["far"] < 0.03, 1 + np.arange(len(rows["far"])) % 3
    columns = _shared(rows, "redshift") | {
        "lnpdraw_mass1_source_mass2_source_redshift_" + "_".join(SPINS): np.log(weights * _cartesian_density(rows)),
        "weights": weights,
        "o3_gstlal_far": np.where(early, np.inf, rows["far"]),
        "semianalytic_observed_phase_maximized_snr_net": np.where(early, 11.0, 0.0),
    }
    _write_events(path, rows, columns, ["o3_cwb", "o3_gstlal"], generated)


def write_o4a(path, rows, generated=GENERATED, **more):
    ones = np.ones(len(rows["far"]))
    columns = _shared(rows, *SKY) | {"z": rows["redshift"], "weights": ones, "gstlal_far": rows["far"]}
    densities = {"mass1_source": ones / 50, "mass2_source_GIVEN_mass1_source": 50 * rows["p_masses"], "z": rows["p_z"]}
    for body in "12":
        sin_tilt = np.hypot(rows[f"spin{body}x"], rows[f"spin{body}y"]) / _magnitude(rows, body)
        densities |= {f"spin{body}_magnitude": ones, f"spin{body}_polar_angle": sin_tilt / 2}
        densities[f"spin{body}_azimuthal_angle"] = ones / (2 * np.pi)
    columns |= {f"lnpdraw_{name}": np.log(density) for name, density in densities.items()}
    _write_events(path, rows, columns | more, ["cwb-bbh", "gstlal"], generated)


def write_polar_mixture(path, rows, generated=GENERATED):
    columns = {name: rows[name] for name in ("mass1_source", "mass2_source", "redshift", "inclination")}
    density, names = rows["p_masses"] * rows["p_z"], "lnpdraw_mass1_source_mass2_source_redshift"
    for body in "12":
        x, y, z = (rows[f"spin{body}{axis}"] for axis in "xyz")
        polar = {"magnitude": _magnitude(rows, body), "polar_angle": np.arctan2(np.hypot(x, y), z)}
        for part, values in (polar | {"azimuthal_angle": np.arctan2(y, x)}).items():
            columns[f"spin{body}_{part}"], names = values, f"{names}_spin{body}_{part}"
        density = density * np.sin(polar["polar_angle"]) / (4 * np.pi)
    columns |= {names: np.log(density), "weights": np.ones(len(density)), "o4a_gstlal_far": rows["far"]}
    _write_events(path, rows, columns, ["o4a_pycbc", "o4a_gstlal"], generated)


def write_o4a_by_months(path, rows):
    """Over whole months, so that some rows lie outside the run, where nothing is found."""
    gps = np.random.default_rng(1).uniform(1366934418, 1366934418 + 23_846_400, len(rows["far"]))
    far = np.where((gps > 1368975618) & (gps < 1389456018), rows["far"], np.inf)
    write_o4a(path, rows | {"far": far}, len(far), time_geocenter=gps)
    with h5py.File(path, "a") as file:
        file.attrs["total_analysis_time"] = 23_846_400


WRITERS = {"o3": write_o3, "gwtc4_mixture": write_gwtc4_mixture, "o4a": write_o4a, "polar_mixture": write_polar_mixture}
