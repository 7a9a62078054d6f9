"""What a reader has to say of a file, beside its rows."""

from dataclasses import dataclass, field

from gwpdet.answers import Note, note


@dataclass
class Notices:
    notes: list[Note] = field(default_factory=list)
    not_kept: set[str] = field(default_factory=set)  # what the file holds that no table written from it will

    def note(self, code: str, message: str) -> None:
        self.notes.append(note(code, message))
