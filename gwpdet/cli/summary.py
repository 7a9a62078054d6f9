"""The totals of a whole table, which are added up over its chunks."""

from collections import Counter
from dataclasses import dataclass, field

from gwpdet.answers import Answer, Note, distinct_notes
from gwpdet.catalogues.partial_sums import PartialSums
from gwpdet.catalogues.totals import totals_and_notes
from gwpdet.cli.annotate import AnnotatedChunk, TableJob
from gwpdet.errors import GwpdetError


@dataclass
class Summary:
    """What is known of a whole table. Call `add` for each chunk, and then `finish`.

    Attributes:
        rows: How many rows the input has.
        invalid_rows: How many of those have no answer.
        weighted_totals: The sum of weight × value for each new quantity, by a label. It is empty without weights.
        notes: What was assumed, with each note once.
        model: The identity of the observing-run model that answered.
        partial_sums: With VT or a list of mergers, the sums over the chunks so far.
        catalogue: Once finished, the totals that follow from those, as `POST /vt` or `POST /pdet` gives them.
    """

    rows: int = 0
    invalid_rows: int = 0
    weighted_totals: Counter[str] = field(default_factory=Counter)
    notes: list[Note] = field(default_factory=list)
    model: Answer | None = None
    partial_sums: PartialSums | None = None
    catalogue: Answer | None = None

    def add(self, chunk: AnnotatedChunk, job: TableJob) -> None:
        """Add one chunk to the totals.

        Args:
            chunk: The next chunk of the table.
            job: What was computed for it.
        """
        if self.model is not None and self.model != chunk.model:
            raise GwpdetError("parts of the table were answered by different models; give every worker the same one")
        self.model = chunk.model
        self.rows += chunk.rows
        self.invalid_rows += chunk.invalid_rows
        self.weighted_totals.update(chunk.weighted_totals)  # A Counter adds the values.
        self.notes = distinct_notes([*self.notes, *chunk.notes])
        if self.partial_sums and chunk.partial_sums:
            self.partial_sums = self.partial_sums.plus(chunk.partial_sums, job.totals_options)
        else:
            self.partial_sums = chunk.partial_sums

    def finish(self, job: TableJob, file_notes: list[Note]) -> None:
        """Make the catalogue's totals from the sums, once every chunk has been added.

        Args:
            job: What was computed.
            file_notes: The notes about the file as a whole, which no chunk has.
        """
        notes = [*self.notes, *file_notes]
        if self.partial_sums:
            totals, notes_on_totals = totals_and_notes(self.partial_sums, job.totals_options)
            self.catalogue = Answer(totals)
            notes.extend(notes_on_totals)
        self.notes = distinct_notes(notes)
