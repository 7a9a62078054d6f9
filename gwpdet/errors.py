"""The exceptions and the warning that `Emulator` and `Client` share."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any, Literal, NamedTuple, Self

MAX_FAULTS = 20


FaultCode = Literal["invalid", "missing", "unknown_field", "wrong_type", "out_of_range", "too_large", "unavailable"]


class Fault(NamedTuple):
    """One thing that is wrong with the input. Rows count from zero, and `code` says what kind of fault it is."""

    field: str | None
    row: int | None
    message: str
    code: FaultCode = "invalid"

    def __str__(self) -> str:
        place = [self.field] if self.field else []
        if self.row is not None:
            place.append(f"row {self.row}")
        return f"{', '.join(place)}: {self.message}" if place else self.message


class GwpdetError(Exception):
    """Base of every error that is the user's to act on."""

    code = "error"
    status = 500  # as the service answers it
    usual_fault: FaultCode = "unavailable"

    def __init__(
        self, message: str, *, field: str | None = None, row: int | None = None, fault: FaultCode | None = None
    ) -> None:
        super().__init__(message)
        self.errors = [Fault(field, row, message, fault or self.usual_fault)]

    @classmethod
    def from_faults(cls, faults: Iterable[Fault]) -> Self:
        kept = list(faults)[:MAX_FAULTS]
        error = cls(kept[0].message)
        error.errors = kept
        return error

    def shifted(self, rows: int) -> Self:
        """The same error, for a part that starts `rows` into a larger table."""
        return self.from_faults(f if f.row is None else f._replace(row=f.row + rows) for f in self.errors)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_faults, (self.errors,)

    def __str__(self) -> str:
        return "\n".join(map(str, self.errors))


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


class AssumptionWarning(UserWarning):
    """Something was assumed on the user's behalf. The text starts with the note's code."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A clause that offers the nearest known name, or nothing if none is near."""
    nearest = get_close_matches(name[:80].lower(), list(known), n=1, cutoff=0.5)
    return f"; did you mean {nearest[0]!r}?" if nearest else ""


def excerpt(value: Any) -> str:
    """A user's value, quoted and short enough for a message."""
    text = ascii(value[:60] if isinstance(value, str | bytes) else value)
    return text if len(text) <= 60 else text[:57] + "..."
