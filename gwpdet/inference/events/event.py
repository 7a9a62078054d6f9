"""One event's posterior samples in the columns that a fit reads, with the density of their prior."""

import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa

from gwpdet.answers import Answer
from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError
from gwpdet.inference.events.files import Analysis
from gwpdet.inference.events.prior_densities import (
    BodySpin,
    DistancePrior,
    aligned_spin,
    mass_prior_density,
    precessing_spin,
)
from gwpdet.injections.samples import COLUMNS
from gwpdet.io.cells import column_as_floats
from gwpdet.io.opening import open_table

_LARGEST_LOW_SPIN = 0.05  # where the prior of the LVK's LowSpin analyses ends, for a neutron star
# `gwpdet detections --posteriors` writes gwpopulation's names, in which mass_1 is in the source frame.
_TABLE_NAMES = {"mass_1": "mass_1_source", "luminosity_distance": "luminosity_distance_mpc"}


@dataclass(frozen=True)
class Event:
    """An event, and where its samples came from.

    Args:
        samples: Its posterior samples by column, with `prior`.
        file_name: The name of the file that held them.
        label: The analysis within that file, if it has labels.
        distance_prior: The name of the prior on distance, or "given" if the file had a column of the prior.
        samples_in_file: How many samples there were before any thinning.
        largest_spins: The magnitudes at which the two spins' priors end.
    """

    samples: Answer
    file_name: str
    label: str | None
    distance_prior: str
    samples_in_file: int
    largest_spins: tuple[float, float] = (1.0, 1.0)

    def thinned(self, max_samples: int, rng: np.random.Generator) -> Self:
        """Return the event with at most `max_samples` of its samples, which `rng` chooses."""
        if self.samples_in_file <= max_samples:
            return self
        rows = np.sort(rng.choice(self.samples_in_file, max_samples, replace=False))
        return replace(self, samples=Answer({name: column[rows] for name, column in self.samples.items()}))


def generator_for(name: str, seed: int) -> np.random.Generator:
    """Return random numbers for the event with this `name` and a `seed`, whichever other events are loaded."""
    return np.random.default_rng([seed, zlib.crc32(name.encode(errors="replace"))])


def event_from_analysis(
    analysis: Analysis, distance_prior: DistancePrior, file_name: str, rng: np.random.Generator
) -> Event:
    """Return the event that an analysis describes, with its prior worked out.

    Args:
        analysis: The samples and priors from the event's file.
        distance_prior: The prior on distance, from that file or from the user.
        file_name: The name of that file.
        rng: It fills in the part of the spins that an analysis with aligned spins did not measure.
    """
    for name, column in analysis.samples.items():
        if column.ndim != 1 or not len(column) or not np.isfinite(column).all():
            raise InvalidInputError(f"its column {name} must hold one finite number for each sample")
    if "luminosity_distance" not in analysis.samples:
        raise InvalidInputError("its samples have no luminosity_distance")
    distance_mpc = analysis.samples["luminosity_distance"]
    mass_1, mass_ratio = _primary_mass_and_ratio(analysis.samples)
    if min(mass_1.min(), mass_ratio.min(), distance_mpc.min()) <= 0 or mass_ratio.max() > 1 + 1e-6:
        raise InvalidInputError("its masses and distances must be positive, with mass_1 the heavier in every sample")

    samples = Answer(mass_1_detector=mass_1, mass_ratio=mass_ratio, luminosity_distance_mpc=distance_mpc)
    prior = mass_prior_density(analysis.priors, mass_1, mass_ratio) * distance_prior.density(distance_mpc)
    spins = _spins_of(analysis, rng)
    for body, spin in enumerate(spins, start=1):
        samples[f"a_{body}"] = spin.magnitude
        samples[f"cos_tilt_{body}"] = spin.cos_tilt
        prior = prior * spin.prior_density
    samples["prior"] = prior
    if "weights" in analysis.samples:
        samples["weights"] = analysis.samples["weights"]

    largest_spins = (spins[0].largest, spins[1].largest) if spins else (1.0, 1.0)
    return Event(samples, file_name, analysis.label, distance_prior.name, len(prior), largest_spins)


def _primary_mass_and_ratio(samples: dict[str, Array]) -> tuple[Array, Array]:
    if "mass_1" in samples and "mass_2" in samples:
        return samples["mass_1"], samples["mass_2"] / samples["mass_1"]
    if "mass_ratio" in samples:
        q = samples["mass_ratio"]
        if "mass_1" in samples:
            return samples["mass_1"], q
        if "chirp_mass" in samples:
            return samples["chirp_mass"] * (1 + q) ** 0.2 / q**0.6, q
        if "total_mass" in samples:
            return samples["total_mass"] / (1 + q), q
    raise InvalidInputError("its samples lack the masses: mass_1 and mass_2, or chirp_mass and mass_ratio")


def _spins_of(analysis: Analysis, rng: np.random.Generator) -> list[BodySpin]:
    """Return both bodies' spins, or none if the analysis held them at zero."""
    spins = [_spin_of(analysis, body, rng) for body in (1, 2)]
    measured = [spin for spin in spins if spin is not None]
    if len(measured) == 1:
        raise InvalidInputError("it holds one body's spin fixed, so its samples cannot be reweighted in spin")
    return measured


def _spin_of(analysis: Analysis, body: int, rng: np.random.Generator) -> BodySpin | None:
    samples = analysis.samples
    magnitude = samples.get(f"a_{body}")
    cos_tilt = samples.get(f"cos_tilt_{body}")
    if cos_tilt is None and f"tilt_{body}" in samples:
        cos_tilt = np.cos(samples[f"tilt_{body}"])
    chi = samples.get(f"chi_{body}", samples.get(f"spin_{body}z"))
    if chi is None and magnitude is not None and cos_tilt is not None:
        chi = magnitude * cos_tilt
    if chi is None or not chi.any():
        return None

    # In a LowSpin analysis of a neutron star and a black hole, only the neutron star's spin is limited.
    is_low = "LowSpin" in analysis.label and np.abs(chi).max() <= _LARGEST_LOW_SPIN
    usual_largest = _LARGEST_LOW_SPIN if is_low else 1.0
    if magnitude is None or cos_tilt is None or np.allclose(np.abs(cos_tilt), 1):
        return aligned_spin(analysis.priors, body, chi, usual_largest, rng)
    return precessing_spin(analysis.priors, body, magnitude, cos_tilt, usual_largest)


def events_in_table(path: Path) -> dict[str, Event]:
    """Return the events in a table that has a row for each sample, as `gwpdet detections --posteriors` writes.

    Args:
        path: The table. It has the columns `event`, which numbers or names the events, and `prior`.
    """
    wanted = {"event", "catalogue", *COLUMNS, *_TABLE_NAMES}
    table = pa.concat_tables(open_table(path, lambda name: name in wanted).tables())
    if not {"event", "prior"} <= set(table.column_names):
        raise InvalidInputError(
            "is no file of PESummary's, no result of bilby, and no table of samples with the columns event and prior"
        )
    if "catalogue" in table.column_names and len(table["catalogue"].unique()) > 1:
        raise InvalidInputError("holds several mock catalogues; give one at a time")

    columns = {}
    for name in table.column_names:
        our_name = _TABLE_NAMES.get(name, name)
        if our_name in columns:
            raise InvalidInputError(f"has {our_name} under two names; keep one of them")
        if our_name in COLUMNS:
            columns[our_name] = np.asarray(column_as_floats(name, table[name]))

    event_of_row = table["event"].combine_chunks().dictionary_encode()
    numbers = event_of_row.indices.to_numpy()
    rows_by_event = np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])
    events = {}
    for name, rows in zip(event_of_row.dictionary.to_pylist(), rows_by_event, strict=False):
        samples = Answer({column: values[rows] for column, values in columns.items()})
        events[str(name)] = Event(samples, path.name, None, "given", len(rows))
    return events
