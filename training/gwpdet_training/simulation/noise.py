"""A detector's noise, as the weight 4 ∫ df / S(f) of each bin of frequency in a squared SNR."""

from pathlib import Path
from typing import Any

import lal
import lalsimulation
import numpy as np
from scipy.integrate import cumulative_trapezoid

from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError, suggestion
from gwpdet.io.encoding import decoded
from gwpdet_training.recipe import Detector
from gwpdet_training.workspace import Workspace

NOISE_STEP = 1 / 16  # Hz
_HORIZON_OVER_RANGE = 2.2648


def read_columns(path: Path, meaning: str) -> Array:
    try:
        columns = np.loadtxt(decoded(path.read_bytes()).splitlines(), usecols=(0, 1), ndmin=2).T
    except ValueError as error:
        raise InvalidInputError(f"{path.name} must hold {meaning} in columns of numbers: {error}") from None
    if not columns.size or not np.isfinite(columns).all():
        raise InvalidInputError(f"{path.name} must hold {meaning}, and is empty or has values that are not finite")
    return columns[:, np.argsort(columns[0])]


def noise_weights(
    detector: Detector, edges: Array, start: float, workspace: Workspace, step: float = NOISE_STEP
) -> Array:
    """For the bins between `edges`, counting only frequencies above `start`, integrated in `step`s. All are in Hz."""
    f = np.arange(0, edges[-1] + 1, step)
    if detector.lal_noise:
        psd = _lal_noise(detector.lal_noise, len(f), start, step)
    else:
        psd = np.interp(f, *_amplitude_spectrum(detector, workspace), left=0, right=0) ** 2
    # Integrating over each bin keeps a narrow line from counting for a whole bin, or for nothing.
    inverse = np.divide(4, psd, out=np.zeros_like(psd), where=psd > 0)
    weights = np.diff(np.interp(np.maximum(edges, start), f, cumulative_trapezoid(inverse, f, initial=0)))
    if not weights.any():
        curve = detector.asd_file or detector.psd_file or detector.lal_noise
        raise InvalidInputError(f"{curve} has no noise from {start:g} to {edges[-1]:g} Hz; are its frequencies in Hz?")
    if detector.bns_range_mpc:
        weights *= (detector.bns_range_mpc / bns_range_mpc(np.sqrt(edges[1:] * edges[:-1]), weights)) ** 2
    return weights


def _amplitude_spectrum(detector: Detector, workspace: Workspace) -> tuple[Array, Array]:
    name = detector.asd_file or str(detector.psd_file)
    unit, power, other = (
        ("strain per root Hz", 1, "a power spectrum? Give it as psd_file")
        if detector.asd_file
        else ("squared strain per Hz", 2, "an amplitude spectrum? Give it as asd_file")
    )
    frequency, values = read_columns(workspace.file(name), f"frequency and {unit}")
    if not 1e-30**power < np.median(values) < 1e-15**power:
        raise InvalidInputError(f"{name} is not {unit}; is it {other}")
    if values.min() < 0:
        raise InvalidInputError(f"{name} is negative at {frequency[values.argmin()]:g} Hz")
    return frequency, values ** (1 / power)


def bns_range_mpc(frequencies: Array, noise_weights: Array) -> float:
    """How far a 1.4 + 1.4 inspiral has an SNR of 8, averaged over sky and orientation, in a flat and static space."""
    chirp_mass = 1.4 * 2**-0.2 * lal.MTSUN_SI
    strain_squared = 5 / 24 * np.pi ** (-4 / 3) * chirp_mass ** (5 / 3) * frequencies ** (-7 / 3)
    horizon = lal.C_SI * np.sqrt(strain_squared @ noise_weights) / 8
    return float(horizon / _HORIZON_OVER_RANGE / (1e6 * lal.PC_SI))


def _lal_noise(name: str, length: int, low_frequency: float, step: float) -> Array:
    curve: Any = getattr(lalsimulation, f"SimNoisePSD{name}", None)
    if not callable(curve):
        known = [n.removeprefix("SimNoisePSD") for n in dir(lalsimulation) if n.startswith("SimNoisePSD")]
        raise InvalidInputError(f"lalsimulation has no noise curve {name!r}{suggestion(name, known)}")
    series = lal.CreateREAL8FrequencySeries(name, 0, 0, step, lal.DimensionlessUnit, length)
    if formula := getattr(lalsimulation, f"SimNoisePSD{name}Ptr", None):
        lalsimulation.SimNoisePSD(series, low_frequency - step, formula)
    else:
        curve(series, low_frequency - step)
    return np.array(series.data.data)
