"""The widths of real events' posteriors, and the measurement errors that reproduce them.

A width is the 90% interval over 3.29, which for a normal distribution is its standard deviation.
"""

from pathlib import Path

import numpy as np
from scipy import optimize

from gwpdet.answers import Answer
from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import cosmology_for
from gwpdet.mocks import noise
from gwpdet.mocks.posterior import Event, posterior_samples
from gwpdet.network.measurement import MeasurementErrors
from gwpdet.network.model import Model
from gwpdet.network.observation import Variant
from gwpdet.network.variants import lowest_snr
from gwpdet.threads import parallel_map

# All but χ_eff are taken in logarithms. Without the secondary's mass, a fit would measure the mass ratio far too well.
QUANTITIES = ("luminosity_distance", "chirp_mass_source", "mass_1_source", "mass_2_source", "chi_eff")
HEAVY_FROM = 15  # source-frame chirp mass, in solar masses
_SIGMAS_IN_90_PERCENT = 3.29
_SAMPLES = 500


def read_events(path: Path) -> tuple[Array, Array]:
    """The even rows of the table of events at `path`, which are fitted, and the odd rows, which are set aside."""
    events = np.genfromtxt(path, delimiter=",", names=True, usecols=range(1, 18))
    return events[::2], events[1::2]


def _width(name: str, low: Array, high: Array) -> Array:
    return (high - low if name == "chi_eff" else np.log(high / low)) / _SIGMAS_IN_90_PERCENT


def real_widths(events: Array) -> Array:
    """By quantity and event, from the `events`' published intervals. A few have no χ_eff, and give NaN."""
    return np.array([_width(n, events[n] - events[f"{n}_minus"], events[n] + events[f"{n}_plus"]) for n in QUANTITIES])


def mock_widths(posteriors: list[Answer]) -> tuple[Array, Array]:
    """By quantity and event, from mock `posteriors`; and each event's median source-frame chirp mass."""
    own = Answer({name: np.array([event[name] for event in posteriors]) for name in posteriors[0]})
    q, distance = own.mass_ratio, own.luminosity_distance_mpc
    mass_1 = own.mass_1_detector / (1 + cosmology_for("Planck15").redshift(distance / 1000))
    chirp_mass = mass_1 * q**0.6 / (1 + q) ** 0.2
    chi_eff = (own.a_1 * own.cos_tilt_1 + q * own.a_2 * own.cos_tilt_2) / (1 + q)
    samples = zip(QUANTITIES, (distance, chirp_mass, mass_1, q * mass_1, chi_eff), strict=True)
    widths = [_width(name, *np.percentile(values, [5, 95], axis=1)) for name, values in samples]
    return np.array(widths), np.median(chirp_mass, axis=1)


def posteriors_like(events: Array, run: Model, errors: MeasurementErrors) -> list[Answer]:
    """Mock posteriors in a `run` with these `errors`, for binaries with the `events`' medians and SNRs."""
    run = Model(run.card.model_copy(update={"measurement_errors": errors}), run.graphs)
    mass_1, mass_2 = (events[f"mass_{body}_source"] * (1 + events["redshift"]) for body in (1, 2))
    chi_eff = np.nan_to_num(events["chi_eff"])
    spin, sign = np.abs(chi_eff), np.sign(chi_eff)
    binaries = Binaries(
        mass_1, mass_2, events["luminosity_distance"] / 1000, events["redshift"], spin, spin, sign, sign
    )
    assert run.card.snr_scale is not None
    loudness = np.maximum(events["snr"] / run.card.snr_scale.at(np, binaries.chirp_mass_detector), 1)
    data = noise.measure(binaries, errors, loudness * lowest_snr(run.card, Variant()), np.random.default_rng(0))

    def posterior(row: int) -> Answer:
        event = Event(run, loudness[row], data[0][:, row], data[1][:, row])
        return posterior_samples(event, _SAMPLES, np.random.default_rng([1, row]))

    return parallel_map(posterior, range(len(events)))


def fit_errors(events: Array, run: Model, start: MeasurementErrors) -> MeasurementErrors:
    """The errors that best remove the mean log ratio of mock to real widths, for light and for heavy `events`.

    The mocks are made in this `run`, and the search begins at `start`, whose transition mass is kept.
    """
    pairs, is_heavy = ("log_mass_ratio", "chi_eff", "log_distance"), events["chirp_mass_source"] >= HEAVY_FROM
    first = np.array([start.log_chirp_mass, *(value for name in pairs for value in getattr(start, name))])

    def errors_at(factors: Array) -> MeasurementErrors:
        chirp_mass, *rest = (factors * first).tolist()
        others = dict(zip(pairs, zip(rest[::2], rest[1::2], strict=True), strict=True))
        return start.model_copy(update={"log_chirp_mass": chirp_mass} | others)

    def misfits(factors: Array) -> Array:
        logs = np.log(mock_widths(posteriors_like(events, run, errors_at(factors)))[0] / real_widths(events))
        return np.concatenate([np.nanmean(logs[:, rows], axis=1) for rows in (~is_heavy, is_heavy)])

    # The steps are large, because the samples are random.
    found = optimize.least_squares(misfits, np.ones(len(first)), bounds=(0.2, 5), diff_step=0.2, max_nfev=4)
    return errors_at(found.x)
