"""`Client`, which asks a gwpdet service for the answers that `Emulator` works out in this process."""

import os
from typing import Any, Self
from urllib.parse import quote

import numpy as np
import orjson

from gwpdet.answers import Answer, as_answer, distinct_notes
from gwpdet.binaries.columns import Columns
from gwpdet.catalogues.merger_list import needs_sums, with_plain_count
from gwpdet.catalogues.partial_sums import PartialSums, check_cells
from gwpdet.catalogues.totals import with_totals
from gwpdet.cosmology import AstropyCosmology
from gwpdet.errors import GwpdetError, InvalidInputError, LimitError, ServiceError
from gwpdet.injections.draws import injections
from gwpdet.interface import Interface
from gwpdet.io import arrow
from gwpdet.io.connection import Connection
from gwpdet.mocks.detections import detections
from gwpdet.remote import RemoteObservation
from gwpdet.requests import (
    CatalogueDetectionsOptions,
    DetectionsRequest,
    EfficiencyRequest,
    InjectionsRequest,
    PdetOptions,
    TableOptions,
    TotalsOptions,
    VtOptions,
)
from gwpdet.results import (
    AnyDetections,
    AnyEfficiency,
    DetectionsAnswer,
    DetectionsAnswers,
    EfficiencyAnswer,
    EfficiencyAnswers,
    InjectionsAnswer,
    PdetAnswer,
    VtAnswer,
)
from gwpdet.schema import Schema, as_user_gave
from gwpdet.selection.costs import Limits
from gwpdet.selection.efficiency import efficiency
from gwpdet.threads import parallel_map

_JSON = "application/json"
# The labels of groups are sent under a name that no other column has, so that they are not also read as numbers.
_LABELS_COLUMN = "gwpdet.group"
_LONGEST_OPTION_IN_A_URL = 1000  # characters
_LARGEST_BODY_IN_ONE_PIECE = 2**20  # bytes; up to this, a copy costs less than a write for each column
_OPTIONS_THAT_SPLITTING_CANNOT_SHRINK = ("bins", "merger_rate_at")  # their cost does not fall with fewer rows


class Client(Interface):
    """The methods of `Emulator`, answered by a gwpdet service.

        with Client("http://localhost:8000", "gwtc4") as client:
            client.predict({"mass_1_source": 30, "mass_2_source": 25, "redshift": 0.4})

    A Density's function is never sent: its binaries are drawn here, and only their probabilities come from the service.
    A client can be pickled, and the pickle holds its key.

    Args:
        url: The service's address.
        model: The observing run or sum of runs that every call uses, unless it names another.
        api_key: The service's key, if it has one. By default, the value of GWPDET_API_KEY.
        timeout: How long to wait for an answer, in seconds.
        retries: How many times to try again when the service is busy or the connection is lost.
        rows_per_request: Large tables go in parts of this size, and in smaller ones if the service's limits are lower.
    """

    def __init__(
        self,
        url: str = "http://localhost:8000",
        model: str = "o3",
        *,
        api_key: str | None = None,
        timeout: float = 600,
        retries: int = 7,
        rows_per_request: int = 128_000,
    ) -> None:
        super().__init__(model)
        self.url = url
        self.rows_per_request = rows_per_request
        self._connection = Connection(url, api_key or os.environ.get("GWPDET_API_KEY", ""), timeout, retries)

    def close(self) -> None:
        """Close its connections. A `with` block does this for you."""
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def models(self) -> list[Answer]:
        listing = self._connection.request("GET", "/models", _parse_json)
        return as_answer(listing).models

    def card(self, name: str | None = None) -> Answer:
        route = f"/models/{quote(name or self.model, safe='')}"
        return as_answer(self._connection.request("GET", route, _parse_json))

    def answer_pdet(self, columns: Columns, options: PdetOptions) -> PdetAnswer:
        """Return each binary's probability of detection, from /pdet, and the detections expected of them all.

        Args:
            columns: The binaries, which are sent in parts.
            options: The rest of the request.
        """
        if needs_sums(columns, options):
            answer, sums = self._post_for_sums("/pdet", columns, options)
            return with_totals(PdetAnswer.of(answer), sums, options)
        parts = self._post_in_parts("/pdet", columns, options.model_copy(update={"totals": False}))
        return with_plain_count(PdetAnswer.of(_joined(parts, columns)), options)

    def answer_vt(self, columns: Columns, options: VtOptions) -> VtAnswer:
        """Return each binary's sensitive volume, from /vt, and the table's totals.

        Args:
            columns: The binaries, which are sent in parts.
            options: The rest of the request.
        """
        answer, sums = self._post_for_sums("/vt", columns, options)
        return with_totals(VtAnswer.of(answer), sums, options)

    def answer_catalogue_detections(self, columns: Columns, options: CatalogueDetectionsOptions) -> DetectionsAnswer:
        """Return a mock catalogue that is drawn from a table of binaries, from /detections.

        Args:
            columns: The binaries, which are sent whole, since any of them may be drawn.
            options: The rest of the request.
        """
        if not options.has_history:
            # The service cannot tell, as it is sent only the columns that we read.
            columns.require_no_unread_distance()
        answer = DetectionsAnswer.of(self._post_table("/detections", columns, options))
        return DetectionsAnswer(answer, notes=distinct_notes([*columns.notes, *answer.notes]))

    def answer_efficiency(self, request: EfficiencyRequest) -> AnyEfficiency:
        """Return the detected fraction of a population, or of each in a list, from /efficiency.

        Args:
            request: The populations and options. A list that the service finds too long is sent in halves.
        """
        if request.has_density:
            return efficiency(RemoteObservation(self, request.model, request.variant), request, Limits())
        try:
            answer = self._post_for_json("/efficiency", request)
        except LimitError:
            if len(request.rows) < 2:
                raise
        else:
            return EfficiencyAnswers.of(answer) if request.is_list else EfficiencyAnswer.of(answer)
        return self._efficiencies_in_halves(request)

    def answer_detections(self, request: DetectionsRequest) -> AnyDetections:
        """Return a mock catalogue of a population, or one of each in a list, from /detections.

        Args:
            request: The populations and options.
        """
        if request.has_density:
            return detections(RemoteObservation(self, request.model, request.variant), request, Limits())
        answer = self._post_for_arrow("/detections", request)
        return DetectionsAnswers.of(answer) if request.is_list else DetectionsAnswer.of(answer)

    def answer_injections(self, request: InjectionsRequest) -> InjectionsAnswer:
        """Return weighted draws that stand in for found injections, from /injections.

        Args:
            request: The population to draw from, and the options.
        """
        if request.has_density:
            return injections(RemoteObservation(self, request.model, request.variant), request, Limits())
        return InjectionsAnswer.of(self._post_for_arrow("/injections", request))

    def _efficiencies_in_halves(self, request: EfficiencyRequest) -> EfficiencyAnswers:
        middle = len(request.rows) // 2
        first_half = self.answer_efficiency(_part_of_list(request, slice(None, middle)))
        try:
            second_half = self.answer_efficiency(_part_of_list(request, slice(middle, None)))
        except GwpdetError as error:
            raise error.shifted(middle) from None
        return EfficiencyAnswers(first_half, results=first_half.results + second_half.results)

    def _post_for_sums(self, route: str, columns: Columns, options: TotalsOptions) -> tuple[Answer, PartialSums]:
        """Return the answer for a table's rows, and the sums over all its parts, from which the totals are made."""
        group_count = len(columns.groups.labels) if columns.groups else 1
        check_cells(group_count, options, Limits())
        parts = self._post_in_parts(route, columns, options.model_copy(update={"partial_sums": True}))

        sums_by_part = [PartialSums.from_answer_field(part.pop("partial_sums")) for part in parts]
        sums = sums_by_part[0]
        for later_sums in sums_by_part[1:]:
            sums = sums.plus(later_sums, options)
        return _joined(parts, columns), sums

    def _post_in_parts(self, route: str, columns: Columns, options: TableOptions) -> list[Answer]:
        """Send a table in parts, several at a time, and return their answers in order. An empty table is one part."""
        columns = columns.with_repeats_marked()  # so that it can be split within one merger's history

        def post_part(start: int) -> list[Answer]:
            stop = min(start + self.rows_per_request, columns.rows)
            return self._post_rows(route, columns, options, start, stop)

        starts = range(0, max(columns.rows, 1), self.rows_per_request)
        return [answer for answers in parallel_map(post_part, starts) for answer in answers]

    def _post_rows(self, route: str, columns: Columns, options: TableOptions, start: int, stop: int) -> list[Answer]:
        """Return the answer for some rows of a table, or those for their halves if the service finds them too many."""
        part_options = options
        if isinstance(options, PdetOptions):  # a row's random draws depend on its place in the whole table
            part_options = options.model_copy(update={"first_row": options.first_row + start})
        try:
            return [self._post_table(route, columns.part(start, stop), part_options)]
        except LimitError as error:
            if stop - start < 2 or error.errors[0].field in _OPTIONS_THAT_SPLITTING_CANNOT_SHRINK:
                raise
        except GwpdetError as error:
            raise error.shifted(start) from None

        middle = (start + stop) // 2
        first_half = self._post_rows(route, columns, options, start, middle)
        second_half = self._post_rows(route, columns, options, middle, stop)
        return first_half + second_half

    def _post_table(self, route: str, columns: Columns, options: TableOptions) -> Answer:
        """Send a table as an Arrow stream, in one request, and return the answer."""
        fields = _sendable_fields(options)
        values = columns.values
        if columns.groups:
            fields["group_by"] = _LABELS_COLUMN
            values = values | {_LABELS_COLUMN: arrow.labels_column(columns.groups)}
        query, metadata = _query_and_metadata(fields)

        pieces = arrow.stream_pieces(values, metadata or None)
        size = sum(len(piece) for piece in pieces)
        body = pieces if size > _LARGEST_BODY_IN_ONE_PIECE else b"".join(pieces)
        headers = {"Content-Type": arrow.MEDIA_TYPE, "Accept": arrow.MEDIA_TYPE, "Content-Length": str(size)}
        return self._connection.request("POST", route, arrow.read_answer, params=query, content=body, headers=headers)

    def _post_for_arrow(self, route: str, request: Schema) -> Answer:
        """Send a request as JSON, and return the answer, which has so many rows that it is asked for as Arrow."""
        body = orjson.dumps(_sendable_fields(request))
        headers = {"Content-Type": _JSON, "Accept": arrow.MEDIA_TYPE}
        return self._connection.request("POST", route, arrow.read_answer, content=body, headers=headers)

    def _post_for_json(self, route: str, request: Schema) -> dict[str, Any]:
        body = orjson.dumps(_sendable_fields(request))
        return self._connection.request("POST", route, _parse_json, content=body, headers={"Content-Type": _JSON})


def _parse_json(body: bytes) -> dict[str, Any]:
    """Parse an answer, a list of models or a card. Raise a ValueError for JSON that is none of these."""
    document = orjson.loads(body)
    if not (isinstance(document, dict) and document.keys() & {"model", "models", "name"}):
        raise ValueError("this JSON is not from gwpdet")
    return document


def _sendable_fields(request: Schema) -> dict[str, Any]:
    """Return the fields that the user set, or raise an error if one cannot be written as JSON."""
    fields = as_user_gave(request)
    if isinstance(fields.get("cosmology"), AstropyCosmology):
        message = "cannot be sent; give one of astropy's named cosmologies, or H0, Om0 and w0, or use Emulator"
        raise InvalidInputError(message, field="cosmology")
    return fields


def _query_and_metadata(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the options that go in the URL, and those that go in the stream's metadata.

    A long option, such as a tabulated rate, would make the URL longer than a server or a proxy allows.
    """
    query = {}
    metadata = {}
    for name, value in options.items():
        written = orjson.dumps(value).decode() if isinstance(value, dict | list) else value
        if len(str(written)) > _LONGEST_OPTION_IN_A_URL:
            metadata[arrow.OPTION_PREFIX + name] = written
        else:
            query[name] = written
    return query, metadata


def _part_of_list(request: EfficiencyRequest, rows: slice) -> EfficiencyRequest:
    """Return the request for some of the populations in a list, each with its own rate if those are a list too."""
    shortened_lists = {}
    for name in ("hyperparameters", "population", "rate"):
        value = getattr(request, name)
        if isinstance(value, list):
            shortened_lists[name] = value[rows]
    return request.model_copy(update=shortened_lists)


def _joined(parts: list[Answer], columns: Columns) -> Answer:
    """Return the answer for a whole table, from those for its parts. The notes on reading its `columns` are added."""
    model = parts[0].model
    if any(part.model != model for part in parts):
        raise ServiceError("the service's model changed between parts of the table; send it again")

    column_names = [name for name in parts[0] if name not in ("notes", "model")]
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in column_names}
    notes = [*columns.notes]
    for part in parts:
        notes += part.notes
    return Answer(arrays, notes=distinct_notes(notes), model=model)
