"""Readers for the public files that `gwpdet-train fetch` downloads. Both hold the LVK's data."""

import argparse
import os
from pathlib import Path

import h5py
import numpy as np
from scipy.io import netcdf_file

COLUMNS = ("mass_1_source", "mass_ratio", "redshift", "a_1", "a_2", "cos_tilt_1", "cos_tilt_2", "prior")


def parser(description: str | None) -> argparse.ArgumentParser:
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--data", type=data_folder, default=os.environ.get("GWPDET_DATA", "data"))
    return flags


def data_folder(name: str) -> Path:
    if not (Path(name) / "gwtc3_bbh_posteriors.nc").is_file():
        raise argparse.ArgumentTypeError(f"{name} lacks the public data; run `gwpdet-train fetch --data {name}`")
    return Path(name)


def o3_posteriors(data: Path) -> dict[str, dict[str, np.ndarray]]:
    """The 59 black hole mergers of O3."""
    return {name: samples for name, samples in gwtc3_posteriors(data).items() if name.startswith(("GW19", "GW20"))}


def gwtc3_posteriors(data: Path) -> dict[str, dict[str, np.ndarray]]:
    """A thousand samples for each of the 69 black hole mergers of GWTC-3. Astropy's Planck15 made them."""
    with netcdf_file(data / "gwtc3_bbh_posteriors.nc", mmap=False) as file:
        names = [row.tobytes().decode().strip("\0 ") for row in file.variables["param"].data]
        events = {name: v.data.astype(float) for name, v in file.variables.items() if name.startswith("GW")}
    rows = [names.index(column.removesuffix("_source")) for column in COLUMNS]
    return {name: dict(zip(COLUMNS, events[name][rows], strict=True)) for name in sorted(events)}


def found_injections(data: Path) -> tuple[dict[str, np.ndarray], float, float]:
    """The found rows, the number generated, and the years observed."""
    with h5py.File(data / "o3_bbh_found.h5") as file:
        return {name: file[name][()] for name in COLUMNS}, file["total"][()].item(), file["time"][()].item()
