"""The files of `gwpdet detections`: a table of binaries to draw from, and where the mock catalogue goes."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from gwpdet.cli.annotate import Job, in_the_users_terms
from gwpdet.cli.run import whole_table, with_mass_evolved
from gwpdet.cosmology import cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.interface import Interface
from gwpdet.io.detections import catalogues_of, detection_tables
from gwpdet.io.files import write_json, written_together
from gwpdet.io.opening import open_table
from gwpdet.io.posterior_tables import Frame, posterior_tables
from gwpdet.io.writing import require_a_table_name, table_writer
from gwpdet.mocks.observing import MockOptions
from gwpdet.requests import CatalogueDetectionsOptions
from gwpdet.results import AnyDetections, DetectionsAnswer


@dataclass(frozen=True)
class MockFiles:
    detections: Path | None  # None is standard output
    posteriors: Path | None
    frame: Frame

    @property
    def _is_json(self) -> bool:
        return self.detections is not None and self.detections.suffix.lower() == ".json"

    def require_a_place_for(self, options: MockOptions) -> None:
        """Before any work is done, check that all which these `options` ask for will be written."""
        if self.posteriors and not options.posterior_samples:
            raise InvalidInputError("needs --posterior-samples beside it", field="--posteriors")
        if self.frame != "source" and not self.posteriors:
            raise InvalidInputError("needs --posteriors beside it", field="--posterior-frame")
        if options.posterior_samples and not (self.posteriors or self._is_json):
            message = "missing; name a table for the posterior samples, or end -o in .json"
            raise InvalidInputError(message, field="--posteriors", fault="missing")
        for path in filter(None, (self.posteriors, None if self._is_json else self.detections)):
            require_a_table_name(path)

    def write(self, answer: AnyDetections, options: MockOptions) -> None:
        """Write the `answer` to a request with these `options`. If one file fails, neither appears."""
        if not catalogues_of(answer) and (self.posteriors or not self._is_json):
            raise InvalidInputError("the list is empty", field="population")
        with written_together(self.detections, self.posteriors) as (detections, posteriors):
            if posteriors:
                _write_tables(posterior_tables(answer, self.frame, cosmology_for(options.cosmology)), posteriors)
            if self._is_json:
                write_json(answer, detections)
            else:
                _write_tables(detection_tables(answer), detections)


def _write_tables(tables: Iterable[pa.Table], path: Path | None) -> None:
    with table_writer(path) as write:
        for table in tables:
            write(table)


def detections_from_table(
    backend: Interface, job: Job, file: Path, group: str | None, own: dict[str, Any], files: MockFiles
) -> tuple[DetectionsAnswer, CatalogueDetectionsOptions]:
    """Mock detections from a simulation's `file`, and the options that they were drawn with.

    Args:
        backend: What answers.
        job: How the table is read, and its history.
        file: The table.
        group: Which table of an HDF5 or JSON file.
        own: The options that only /detections has.
        files: Where the answer will go.
    """
    source = open_table(file, job.is_wanted, group)
    job, notes = with_mass_evolved(job, source)
    options = CatalogueDetectionsOptions.parse(job.options.for_any_table() | job.history | own)
    files.require_a_place_for(options)
    columns = whole_table(job, source)
    with in_the_users_terms(job, 0):
        return backend.answer_catalogue_detections(replace(columns, notes=[*columns.notes, *notes]), options), options
