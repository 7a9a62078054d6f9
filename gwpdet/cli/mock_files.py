"""The files that `gwpdet detections` writes: the mock detections, and their posterior samples."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from gwpdet.cosmology import cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.io.answer_tables import answer_tables, catalogues_of
from gwpdet.io.files import write_json, written_together
from gwpdet.io.posterior_tables import Frame, posterior_tables
from gwpdet.io.writing import require_a_table_name, table_writer
from gwpdet.mocks.observing import MockOptions
from gwpdet.results import AnyDetections


@dataclass(frozen=True)
class MockFiles:
    """Where a mock catalogue goes.

    Attributes:
        detections: A table for the detections, a JSON file for the whole answer, or None to print them as CSV.
        posteriors: A table for the posterior samples, if one is wanted.
        frame: Whether that table has masses in the source frame or the detector frame.
    """

    detections: Path | None
    posteriors: Path | None
    frame: Frame

    @property
    def _is_json(self) -> bool:
        """Whether the whole answer is written as JSON, which holds any posterior samples too."""
        return self.detections is not None and self.detections.suffix.lower() == ".json"

    def require_a_place_for(self, options: MockOptions) -> None:
        """Raise an error unless the files match what will be drawn. Call it before any work.

        Args:
            options: The request for the mock catalogue.
        """
        if self.posteriors and not options.posterior_samples:
            raise InvalidInputError("needs --posterior-samples beside it", field="--posteriors")
        if self.frame != "source" and not self.posteriors:
            raise InvalidInputError("needs --posteriors beside it", field="--posterior-frame")
        if options.posterior_samples and not (self.posteriors or self._is_json):
            message = "missing; name a table for the posterior samples, or end -o in .json"
            raise InvalidInputError(message, field="--posteriors", fault="missing")

        if self.posteriors:
            require_a_table_name(self.posteriors)
        if self.detections and not self._is_json:
            require_a_table_name(self.detections)

    def write(self, answer: AnyDetections, options: MockOptions) -> None:
        """Write the mock catalogue. If either file fails, neither appears.

        Args:
            answer: One catalogue, or one for each population of a list.
            options: The request that it answers.
        """
        # An empty list of populations can be written as JSON, but it gives a table no columns.
        writes_a_table = self.posteriors is not None or not self._is_json
        if writes_a_table and not catalogues_of(answer):
            raise InvalidInputError("the list is empty", field="population")

        with written_together(self.detections, self.posteriors) as (detections_draft, posteriors_draft):
            if posteriors_draft:
                cosmology = cosmology_for(options.cosmology)
                _write_tables(posterior_tables(answer, self.frame, cosmology), posteriors_draft)
            if self._is_json:
                write_json(answer, detections_draft)
            else:
                _write_tables(answer_tables(answer), detections_draft)


def _write_tables(tables: Iterable[pa.Table], path: Path | None) -> None:
    """Write tables one after another, to one file or else to standard output."""
    with table_writer(path) as write:
        for table in tables:
            write(table)
