"""Mock posterior samples as a table under gwpopulation's names, with a row for each sample."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pyarrow as pa

from gwpdet.answers import Answer
from gwpdet.arrays import Array
from gwpdet.binaries.table import SPINS
from gwpdet.cosmology import Cosmology
from gwpdet.io.answer_tables import catalogues_of

Frame = Literal["source", "detector"]
_PARAMETERS = ("mass_1_detector", "mass_ratio", "luminosity_distance_mpc", *SPINS, "prior")
_MPC_PER_GPC = 1000


def posterior_tables(answer: Answer, frame: Frame, cosmology: Cosmology) -> Iterator[pa.Table]:
    """Yield a table of posterior samples for each catalogue. Its column `event` counts the detections from zero.

    Args:
        answer: An answer of /detections that has `posteriors`.
        frame: "source" gives `mass_1` in solar masses and `redshift`. "detector" gives `mass_1_detector` and
            `luminosity_distance` in Mpc, for a fit of the cosmology. `prior` is the density in the columns given.
        cosmology: Converts to the source frame.
    """
    for number, catalogue in enumerate(catalogues_of(answer)):
        samples_per_event = [len(posterior.prior) for posterior in catalogue.posteriors]
        events = np.repeat(np.arange(catalogue.n_detections), samples_per_event)

        labels: dict[str, Array] = {}
        if "results" in answer:
            labels["catalogue"] = np.full(len(events), number)
        labels["event"] = events
        yield pa.table(labels | _samples_in_frame(catalogue.posteriors, frame, cosmology))


def _samples_in_frame(posteriors: list[Answer], frame: Frame, cosmology: Cosmology) -> dict[str, Array]:
    """Return the samples of all the events, one event after another, in the frame that is asked for."""
    samples = {}
    for name in _PARAMETERS:
        by_event = [posterior[name] for posterior in posteriors]
        samples[name] = np.concatenate(by_event) if by_event else np.empty(0)
    mass_1_detector = samples.pop("mass_1_detector")
    distance_mpc = samples.pop("luminosity_distance_mpc")
    if frame == "detector":
        return {"mass_1_detector": mass_1_detector, "luminosity_distance": distance_mpc} | samples

    z = cosmology.redshift(distance_mpc / _MPC_PER_GPC)
    # The prior is a density, so it takes the Jacobian ∂(detector-frame mass, distance) / ∂(source-frame mass, z).
    samples["prior"] = samples["prior"] * (1 + z) * _MPC_PER_GPC * cosmology.luminosity_distance.slope(z)
    return {"mass_1": mass_1_detector / (1 + z), "redshift": z} | samples
