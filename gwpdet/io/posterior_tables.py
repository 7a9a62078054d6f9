"""Mock posterior samples as a table under gwpopulation's names, with a row for each sample."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
import pyarrow as pa

from gwpdet.answers import Answer
from gwpdet.binaries.table import SPINS
from gwpdet.cosmology import Cosmology
from gwpdet.io.answer_tables import catalogues_of

Frame = Literal["source", "detector"]
_COLUMNS = ("mass_1_detector", "mass_ratio", "luminosity_distance_mpc", *SPINS, "prior")


def posterior_tables(answer: Answer, frame: Frame, cosmology: Cosmology) -> Iterator[pa.Table]:
    """A table for each catalogue. Its column `event` counts the detections from zero.

    Args:
        answer: That of /detections, with `posteriors`.
        frame: "source" gives `mass_1` in solar masses and `redshift`. "detector" gives `mass_1_detector` and
            `luminosity_distance` in Mpc, for a fit of the cosmology. `prior` is the density in the columns given.
        cosmology: Converts to the source frame.
    """
    for number, one in enumerate(catalogues_of(answer)):
        columns = {name: np.concatenate([np.empty(0), *(own[name] for own in one.posteriors)]) for name in _COLUMNS}
        mass, distance = columns.pop("mass_1_detector"), columns.pop("luminosity_distance_mpc")
        if frame == "source":
            z = cosmology.redshift(distance / 1000)
            columns = {"mass_1": mass / (1 + z), "redshift": z} | columns
            columns["prior"] = columns["prior"] * (1 + z) * 1000 * cosmology.luminosity_distance.slope(z)
        else:
            columns = {"mass_1_detector": mass, "luminosity_distance": distance} | columns
        labels = {"catalogue": np.full(len(mass), number)} if "results" in answer else {}
        labels["event"] = np.repeat(np.arange(one.n_detections), [len(own.prior) for own in one.posteriors])
        yield pa.table(labels | columns)
