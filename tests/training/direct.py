"""The forecasts' searches, trial by trial, from lalsuite's waveforms, sites and antenna patterns alone.

It shares no code with the training, and reads no recipe. Run it, with GWPDET_DATA set, to print the manual's table.
"""

import os
import warnings
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import lal
import lalsimulation
import numpy as np
import pandas as pd
from astropy.cosmology import Planck15
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import PchipInterpolator
from scipy.stats import qmc

from gwpdet import AssumptionWarning, Emulator

# Fine steps where the detectors' bands begin, because the heaviest binaries' spectra fall very steeply there.
EDGES = np.concatenate(
    [np.geomspace(*span, 60)[:-1] for span in ((3, 5), (5, 6), (6, 12))] + [np.geomspace(12, 2048, 200)]
)
FREQUENCIES = np.sqrt(EDGES[1:] * EDGES[:-1])
TOTAL_MASSES = np.concatenate([np.geomspace(0.2, 1000, 26)[:-1], np.geomspace(1000, 21000, 64)])  # detector frame
TRIALS, LEVELS = 2**14, (np.arange(400) + 0.5) / 400
# From 305 solar masses up, the spins are defined at one M f, so one set of waveforms serves all these.
HEAVY_MASSES = np.geomspace(305, 21000, 96)
LIGHTER_MASSES = np.geomspace(10, 200, 7)  # each of these has its own waveforms
SCALED_EDGES = np.concatenate([np.geomspace(0.004, 0.04, 50)[:-1], np.geomspace(0.04, 0.3, 200)])  # M f
REDSHIFTS = np.append(np.geomspace(1e-8, 1e-4, 100)[:-1], np.geomspace(1e-4, 100, 600))
SHELLS = 4 * np.pi * Planck15.differential_comoving_volume(REDSHIFTS).to_value("Gpc3 / sr") / (1 + REDSHIFTS)


class Kind(NamedTuple):
    ratio: float
    a_1: float
    a_2: float
    cos_tilt_1: float
    cos_tilt_2: float

    def with_primary(self, mass_1):
        spins = dict(zip(self._fields[1:], self[1:], strict=True))
        return {"mass_1_source": mass_1, "mass_2_source": self.ratio * mass_1} | spins


# With no spin, aligned and precessing; and the waveforms of each mass. More angles matter to the last.
KINDS = {Kind(1.0, 0.0, 0.0, 1.0, 1.0): 64, Kind(0.5, 0.6, 0.6, 1.0, 1.0): 64, Kind(0.7, 0.7, 0.7, 0.1, -0.5): 256}


def random_kinds(count, smallest_ratio, largest_ratio):
    """Uniform in ln mass ratio and in spin magnitudes. The tilts are isotropic, but every fourth binary is aligned."""
    place, a_1, a_2, *tilts = qmc.Sobol(5, rng=4).random(count).T
    cosines = 2 * np.array(tilts) - 1
    cosines[:, ::4] = np.sign(cosines[:, ::4])
    ratio = smallest_ratio * (largest_ratio / smallest_ratio) ** place
    return [Kind(*row) for row in zip(ratio, a_1, a_2, *cosines, strict=True)]


LIGHT_AND_UNEQUAL = random_kinds(16, 0.01, 0.15)


def site(latitude, longitude, bisector, opening):
    """`bisector` is anticlockwise from east. lalsuite's azimuths are clockwise from north."""
    place = lal.FrDetector()
    place.vertexLatitudeRadians, place.vertexLongitudeRadians = np.radians([latitude, longitude])
    arms = np.radians(90 - bisector + np.array([opening, -opening]) / 2) % (2 * np.pi)
    place.xArmAzimuthRadians, place.yArmAzimuthRadians = arms
    return lal.CreateDetector(None, place, lal.LALDETECTORTYPE_IFODIFF)


ET = [(site(40.5167, 9.4167, turn, 60), "ETLength10km.txt", 2, 3) for turn in (0, 60, 120)]
CE = [(site(43.827, -112.825, -45, 90), "cosmic_explorer.txt", 2, 5)]
# Each detector's site, its noise file, the power that makes that a power spectrum, and its lowest frequency.
NETWORKS = {
    "asharp": [(lal.cached_detector_by_prefix[name], "Asharp_strain_psd.txt", 1, 6) for name in ("H1", "L1", "I1")],
    "et": ET,
    "ce": CE,
    "et_2ce": [*ET, *CE, (site(33.16, -106.48, -105, 90), "cosmic_explorer_20km.txt", 2, 5)],
}


def waveform_powers(kind, total, frequencies, count):
    """|h+|², |h×|² and Re h+ h×* at 1 Gpc, by waveform, product and frequency."""
    sequence = lal.CreateREAL8Vector(len(frequencies))
    sequence.data = frequencies
    result = []
    for cos_inclination, *turns in qmc.Sobol(4, rng=1).random(count):
        # What matters most is the spins' azimuth about the line of sight, which is theirs plus the phase.
        azimuth, phase, phi_12 = 2 * np.pi * np.array(turns)
        bodies = (kind.a_1, kind.cos_tilt_1, azimuth - phase), (kind.a_2, kind.cos_tilt_2, azimuth - phase + phi_12)
        spins = [
            a * np.array([np.sqrt(1 - c**2) * np.cos(phi), np.sqrt(1 - c**2) * np.sin(phi), c]) for a, c, phi in bodies
        ]
        series = lalsimulation.SimInspiralChooseFDWaveformSequence(
            phase,
            *np.array([1, kind.ratio]) * total / (1 + kind.ratio) * lal.MSUN_SI,
            *np.concatenate(spins),
            min(10, 0.015 / (total * lal.MTSUN_SI)),
            1e9 * lal.PC_SI,
            np.arccos(cos_inclination),
            lal.CreateDict(),
            lalsimulation.IMRPhenomXPHM,
            sequence,
        )
        plus, cross = (one.data.data for one in series)
        result.append([abs(plus) ** 2, abs(cross) ** 2, (plus * cross.conj()).real])
    return np.array(result)


@cache
def spectra(kind):
    """By total mass, waveform, product and frequency. Each mass has its own waveforms."""
    result = np.zeros((len(TOTAL_MASSES), KINDS[kind], 3, len(FREQUENCIES)))
    for row, total in enumerate(TOTAL_MASSES[TOTAL_MASSES * lal.MTSUN_SI * FREQUENCIES[0] < 0.3]):
        result[row] = waveform_powers(kind, total, FREQUENCIES, KINDS[kind])
    return result


@cache
def spectra_to_stretch(kind):
    """At the lightest of HEAVY_MASSES, between the SCALED_EDGES. A heavier binary's are the same in M f."""
    centres = np.sqrt(SCALED_EDGES[1:] * SCALED_EDGES[:-1])
    return waveform_powers(kind, HEAVY_MASSES[0], centres / (HEAVY_MASSES[0] * lal.MTSUN_SI), 128)


@cache
def lighter_spectra(kind):
    """By each of the LIGHTER_MASSES, waveform, product and frequency."""
    return np.array([waveform_powers(kind, total, FREQUENCIES, 128) for total in LIGHTER_MASSES])


@cache
def noise_weights(data, file, power, start):
    """4 ∫ df / S between the EDGES; and between the SCALED_EDGES, by bin and heavy mass, with its amplitude."""
    frequency, noise = np.loadtxt(Path(data) / "noise" / file).T
    plain = 4 * np.diff(np.maximum(EDGES, start)) / np.interp(FREQUENCIES, frequency, noise) ** power
    fine = np.geomspace(start, 2048, 20_000)
    integral = cumulative_trapezoid(4 / np.interp(fine, frequency, noise) ** power, fine, initial=0)
    scaled = np.diff(np.interp(SCALED_EDGES[:, None] / (HEAVY_MASSES * lal.MTSUN_SI), fine, integral), axis=0)
    return plain, scaled * (HEAVY_MASSES / HEAVY_MASSES[0]) ** 4


def inner_products(data, noise, kind):
    """The total masses; and the products by mass, waveform and product."""
    plain, scaled = noise_weights(data, *noise)
    if kind in KINDS:
        return TOTAL_MASSES, spectra(kind) @ plain
    stretched = np.moveaxis(spectra_to_stretch(kind) @ scaled, -1, 0)
    if kind in LIGHT_AND_UNEQUAL:
        return np.append(LIGHTER_MASSES, HEAVY_MASSES), np.concatenate([lighter_spectra(kind) @ plain, stretched])
    return HEAVY_MASSES, stretched


@cache
def views(name):
    """Each waveform has its own sky positions. By detector: F+², F×² and 2 F+ F×; and how many detectors observe."""
    u = qmc.Sobol(3 + len(NETWORKS[name]), rng=3).random(TRIALS)
    skies = np.column_stack([2 * np.pi * u[:, 0], np.arcsin(2 * u[:, 1] - 1), np.pi * u[:, 2]]).tolist()
    observing, patterns = u[:, 3:].T < 0.85, []
    for (detector, *_), is_on in zip(NETWORKS[name], observing, strict=True):
        plus, cross = np.transpose([lal.ComputeDetAMResponse(detector.response, *sky, 0.0) for sky in skies]) * is_on
        patterns.append(np.array([plus**2, cross**2, 2 * plus * cross]))
    return patterns, observing.sum(axis=0)


@lru_cache(maxsize=16)
def critical_distances(data, name, kind, threshold):
    """Quantiles of ln of the distance in Gpc at which a trial just passes, as a function of ln of the total mass."""
    rng, squared, (patterns, count) = np.random.default_rng(2), 0, views(name)
    for (_, *noise), pattern in zip(NETWORKS[name], patterns, strict=True):
        masses, products = inner_products(data, noise, kind)
        squared = squared + np.einsum("mwp,pws->mws", products, pattern.reshape(3, products.shape[1], -1))
    squared, count = squared.reshape(len(masses), -1)[:, count > 0], count[count > 0]
    # Noise has two components in each detector. One of them lies along the signal.
    needed = np.sqrt(threshold**2 - rng.chisquare(2 * count - 1)) - rng.standard_normal(len(count))
    log_distances = np.log(np.maximum(squared, 1e-30)) / 2 + rng.normal(0, 0.1, len(count)) - np.log(needed)
    quantiles = np.sort(log_distances)[:, (LEVELS * len(count)).astype(int)]
    return PchipInterpolator(np.log(masses), quantiles, extrapolate=False)  # NaN, and so undetected, past the heaviest


def probability(data, name, kind, mass_1, z, threshold=10):
    """Of one source-frame primary mass, at each redshift."""
    quantiles = critical_distances(data, name, kind, threshold)(np.log(mass_1 * (1 + kind.ratio) * (1 + z)))
    log_distances = np.log(Planck15.luminosity_distance(z).to_value("Gpc"))
    return ceiling_of(name) * np.mean(quantiles > log_distances[:, None], axis=1)


def ceiling_of(name):
    return 1 - 0.15 ** len(NETWORKS[name])


def compare(data, name, kinds, masses, threshold=10):
    """A row for each kind and source-frame primary mass.

    It has the trials' `volume`, the model's (`ours`) with its `model_error`, and the `gaps`: the model's P less the
    trials', at those redshifts where either is between nothing and the ceiling.
    """
    model, ceiling, rows = Emulator(name), ceiling_of(name), []
    for kind in kinds:
        mass_1 = masses[kind.ratio * masses >= 0.1]
        volumes = model.sensitive_vt(kind.with_primary(mass_1), snr_threshold=threshold)
        for mass, volume, error in zip(mass_1, volumes.sensitive_vt, volumes.model_error, strict=True):
            theirs = probability(data, name, kind, mass, REDSHIFTS, threshold)
            ours = model.predict(kind.with_primary(mass) | {"redshift": REDSHIFTS}, snr_threshold=threshold)
            is_between = (np.maximum(ours, theirs) > 0.01) & (theirs < ceiling - 0.01)
            gaps = (ours - theirs)[is_between]
            rows.append((np.trapezoid(theirs * SHELLS, REDSHIFTS), volume, error, gaps))
    return pd.DataFrame(rows, columns=["volume", "ours", "model_error", "gaps"])


SPANS = {  # the kinds, the source-frame primary masses and the threshold
    "usual": (KINDS, np.geomspace(0.1, 1000, 17), 10),
    "loud": (KINDS, np.geomspace(0.1, 1000, 17), 100),
    "heaviest": (KINDS, np.geomspace(1300, 10_000, 17), 10),
    "any spins": (random_kinds(64, 0.2, 1), np.geomspace(310, 10_000, 9), 10),
    "unequal": (random_kinds(32, 0.01, 0.2), np.geomspace(310, 10_000, 9), 10),
    "light unequal": (LIGHT_AND_UNEQUAL, np.geomspace(10.5, 200, 5), 10),
}


@cache
def misses(data, name, span):
    """The rms and worst gaps in P, and the worst fractional miss in VT.

    Past the usual masses, those are of the binaries with over 1% of the largest VT. Of the rest, `faint` is the worst
    miss in ln VT, in units of model_error, and `unseen` the largest VT of either side, over the largest of all,
    where the trials have none or model_error is null.
    """
    rows, figures = compare(data, name, *SPANS[span]), {}
    if span == "usual":
        figures["largest"] = rows.volume.max()
    elif span != "loud":
        largest = misses(data, name, "usual")["largest"]
        is_unknown = (rows.volume == 0) | rows.model_error.isna()
        faint = rows[~is_unknown & (rows.volume <= 0.01 * largest)]
        pulls = np.abs(np.log(faint.ours / faint.volume)) / faint.model_error
        figures["faint"] = pulls.to_numpy().max(initial=0)
        figures["unseen"] = np.max(np.maximum(rows.ours, rows.volume) * is_unknown) / largest
        rows = rows[rows.volume > 0.01 * largest]
    gaps, volume_misses = np.concatenate(list(rows.gaps)), np.abs(rows.ours / rows.volume - 1)
    worst_gaps = np.array([np.abs(some).max(initial=0) for some in rows.gaps])
    is_missed = (volume_misses > 0.1) | (worst_gaps > 0.08)
    figures |= {"rms": np.sqrt(np.mean(gaps**2)), "worst": np.abs(gaps).max(), "volume": volume_misses.max()}
    return figures | {"missed": is_missed.sum(), "binaries": len(rows)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", AssumptionWarning)
    print("| Model | Trials | P, rms | P, worst | VT, worst | Past 0.08 or 10% | Faint VT, worst |")
    print("|---|---|---|---|---|---|---|")
    for name in NETWORKS:
        for span in SPANS:
            found = misses(os.environ["GWPDET_DATA"], name, span)
            figures = "{rms:.3f} | {worst:.3f} | {volume:.1%} | {missed} of {binaries}".format(**found)
            faint = f"{found['faint']:.1f} errors " if found.get("faint") else ""
            print(f"| `{name}` | {span} | {figures} | {faint}|")
