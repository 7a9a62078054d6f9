"""Event files for the tests: by PESummary's and bilby's own writers, or quickly by h5py in PESummary's layout."""

import json

import h5py
import numpy as np
from astropy.cosmology import Planck15
from scipy.io import netcdf_file

from support import ROOT, run, unavailable

EUCLIDEAN = "PowerLaw(alpha=2, minimum=10, maximum=20000, name='luminosity_distance', latex_label='$d_L$', unit='Mpc')"
COMOVING = (
    "bilby.gw.prior.UniformSourceFrame(minimum=10.0, maximum=20000.0, cosmology=LambdaCDM(name='Planck15_LAL', "
    "H0=<Quantity 67.9 km / (Mpc s)>, Om0=0.3065, Ode0=0.6935, Tcmb0=<Quantity 0. K>, Neff=3.04, m_nu=None, Ob0=None), "
    "name='luminosity_distance', latex_label='$d_L$', unit='Mpc', boundary=None)"
)


def lvk_name(event, ending="nocosmo", release="GWTC3p0"):
    if ending == "gwtc4":
        return f"IGWN-GWTC4p0-1a206db3d_721-{event}-combined_PEDataRelease.hdf5"
    return f"IGWN-{release}-v2-{event}_PEDataRelease_mixed_{ending}.h5"


def some_samples(seed=0, count=200, mass=40.0, distance=1500.0):
    rng = np.random.default_rng(seed)
    mass_1 = mass * rng.lognormal(0, 0.1, count)
    return {
        "mass_1": mass_1,
        "mass_2": mass_1 * rng.uniform(0.6, 1, count),
        "luminosity_distance": distance * rng.lognormal(0, 0.25, count),
        "a_1": rng.uniform(0, 0.99, count),
        "a_2": rng.uniform(0, 0.99, count),
        "tilt_1": np.arccos(rng.uniform(-1, 1, count)),
        "tilt_2": np.arccos(rng.uniform(-1, 1, count)),
    }


def under_bilbys_names(posterior):
    """From the columns of a mock's posterior."""
    return {
        "mass_1": posterior["mass_1_detector"],
        "mass_2": posterior["mass_1_detector"] * posterior["mass_ratio"],
        "luminosity_distance": posterior["luminosity_distance_mpc"],
        "a_1": posterior["a_1"],
        "a_2": posterior["a_2"],
        "tilt_1": np.arccos(posterior["cos_tilt_1"]),
        "tilt_2": np.arccos(posterior["cos_tilt_2"]),
    }


def real_events(data):
    """The 69 black hole mergers of GWTC-3, back in the detector frame. Their prior on distance is Euclidean."""
    with netcdf_file(data / "gwtc3_bbh_posteriors.nc", mmap=False) as file:
        names = [row.tobytes().decode().strip("\0 ") for row in file.variables["param"].data]
        stored = {name: one.data.astype(float) for name, one in file.variables.items() if name.startswith("GW")}
    events = {}
    for name, rows in sorted(stored.items()):
        columns = dict(zip(names, rows, strict=True))
        z = columns["redshift"]
        distance = Planck15.luminosity_distance(z).value
        detector = {"mass_1_detector": columns["mass_1"] * (1 + z), "luminosity_distance_mpc": distance}
        events[name] = under_bilbys_names(columns | detector)
    return events


def write_quickly(path, analyses):
    """Each analysis has `samples`, and perhaps `priors` as text."""
    with h5py.File(path, "w") as file:
        file["version/pesummary"] = [b"1.8.1"]
        for label, analysis in analyses.items():
            samples = analysis["samples"]
            file[f"{label}/posterior_samples"] = np.rec.fromarrays(list(samples.values()), names=list(samples))
            for name, text in analysis.get("priors", {}).items():
                file[f"{label}/priors/analytic/{name}"] = [text.encode()]
    return path


def write_with_pesummary(files, folder):
    """`files` maps each path to its analyses, as for `write_quickly`."""
    python = ROOT / ".venv-readers/pesummary/bin/python"
    if not python.exists():
        unavailable("needs PESummary in an environment of its own: run `make readers`")
    listing = folder / "to_write.json"
    listing.write_text(json.dumps({str(path): analyses for path, analyses in files.items()}, default=np.ndarray.tolist))
    run(python, ROOT / "tests/readers/write_pesummary.py", listing, cwd=folder, PYTHONPATH="")
    listing.unlink()


def write_with_bilby(folder, label, samples, priors, extension="json", **settings):
    import bilby
    import pandas as pd

    result = bilby.core.result.Result(
        label=label,
        outdir=str(folder),
        priors=bilby.core.prior.PriorDict(priors),
        posterior=pd.DataFrame(samples),
        search_parameter_keys=list(priors),
        **settings,
    )
    result.save_to_file(extension=extension)
    return folder / f"{label}_result.{extension}"
