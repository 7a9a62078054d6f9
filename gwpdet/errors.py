"""The exceptions and the warning that `Emulator` and `Client` share, and helpers that word their messages."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any, Literal, NamedTuple, Self

MAX_FAULTS = 20  # An error lists no more than this many, however many rows are wrong.
LONGEST_NAME = 80  # A user's name for a field is cut to this many characters before it is matched or reported.
_LONGEST_EXCERPT = 60  # characters

FaultCode = Literal["invalid", "missing", "unknown_field", "wrong_type", "out_of_range", "too_large", "unavailable"]


class Fault(NamedTuple):
    """One thing that is wrong with the input.

    Attributes:
        field: The column or option at fault, if the fault lies in one.
        row: The row at fault, counted from zero, if the fault lies in one.
        message: What is wrong, for people to read.
        code: The kind of fault, for programs to test.
    """

    field: str | None
    row: int | None
    message: str
    code: FaultCode = "invalid"

    def __str__(self) -> str:
        place = []
        if self.field:
            place.append(self.field)
        if self.row is not None:
            place.append(f"row {self.row}")
        if not place:
            return self.message
        return f"{', '.join(place)}: {self.message}"


class GwpdetError(Exception):
    """The base of every error that is the user's to act on.

    Args:
        message: What is wrong.
        field: The column or option at fault.
        row: The row at fault, counted from zero.
        fault: The kind of fault. By default it is the class's `usual_fault`.

    Attributes:
        errors: The faults, of which there is at least one.
        code: The name of this class of error in the service's answers.
        status: The HTTP status that the service answers with.
    """

    code = "error"
    status = 500
    usual_fault: FaultCode = "unavailable"

    def __init__(
        self, message: str, *, field: str | None = None, row: int | None = None, fault: FaultCode | None = None
    ) -> None:
        super().__init__(message)
        self.errors = [Fault(field, row, message, fault or self.usual_fault)]

    @classmethod
    def from_faults(cls, faults: Iterable[Fault]) -> Self:
        """Return one error for one or more `faults`. It keeps the first MAX_FAULTS of them."""
        first_faults = list(faults)[:MAX_FAULTS]
        error = cls(first_faults[0].message)
        error.errors = first_faults
        return error

    def shifted(self, rows: int) -> Self:
        """Return this error with its rows numbered as in a larger table, in which so many `rows` come before them."""
        faults = []
        for fault in self.errors:
            row = None if fault.row is None else fault.row + rows
            faults.append(fault._replace(row=row))
        return self.from_faults(faults)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the error as its faults, so that it can pass between processes."""
        return self.from_faults, (self.errors,)

    def __str__(self) -> str:
        return "\n".join(str(fault) for fault in self.errors)


class InvalidInputError(GwpdetError, ValueError):
    """A value, name, file or option that cannot be used."""

    code = "invalid-input"
    status = 422
    usual_fault = "invalid"


class UnknownModelError(InvalidInputError):
    """No store holds a model of this name."""

    code = "unknown-model"


class LimitError(GwpdetError):
    """The request is larger than is allowed."""

    code = "too-large"
    status = 413
    usual_fault = "too_large"


class ModelError(GwpdetError):
    """A stored model is damaged, or too new for this release."""

    code = "bad-model"


class ServiceError(GwpdetError):
    """The service could not be reached, or would not answer."""

    code = "service"
    status = 503


class ConvergenceError(GwpdetError):
    """A fit did not reach a result that can be trusted."""


class AssumptionWarning(UserWarning):
    """Something was assumed on the user's behalf. The text starts with the note's code."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a clause such as "; did you mean 'redshift'?" to end a message, or "" if no name is near enough.

    Args:
        name: What the user wrote.
        known: The names that would have been valid.
    """
    nearest = get_close_matches(name[:LONGEST_NAME].lower(), list(known), n=1, cutoff=0.5)
    if not nearest:
        return ""
    return f"; did you mean {nearest[0]!r}?"


def excerpt(value: Any) -> str:
    """Return a user's `value` as ASCII text, quoted and short enough for a message."""
    if isinstance(value, str | bytes):
        value = value[:_LONGEST_EXCERPT]  # It may be huge, so it is cut before it is escaped.
    text = ascii(value)
    if len(text) <= _LONGEST_EXCERPT:
        return text
    return text[: _LONGEST_EXCERPT - len("...")] + "..."
