"""From a folder of files to the events of a fit. Each event counts once, and none is left out without a word."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

from gwpdet.answers import Answer, Note, note, warn_of
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.fit_options import EventOptions
from gwpdet.inference.events.columns import by_column
from gwpdet.inference.events.event import Event, event_from_analysis, events_in_table, generator_for
from gwpdet.inference.events.files import read_analysis, release_rank
from gwpdet.inference.events.names import event_name_in, is_short_for
from gwpdet.inference.events.prior_densities import NAMED_DISTANCE_PRIORS
from gwpdet.inference.events.table import Candidate, name_among, read_event_table
from gwpdet.injections.samples import COLUMNS
from gwpdet.io.damage import errors_blaming
from gwpdet.option_types import LoadEventsKeywords
from gwpdet.options import takes_options, without_none
from gwpdet.schema import as_user_gave

Paths = str | PathLike[str] | Iterable[str | PathLike[str]]
_EVENT_FILE_ENDINGS = (".h5", ".hdf5", ".hdf", ".json", ".json.gz", ".parquet")


@dataclass(frozen=True)
class Events(Mapping[str, Answer]):
    """Each event's posterior samples by its name, with what a fit needs to know of how the events were chosen.

    Args:
        details: Each event's samples, file, label and prior.
        far_threshold: The false-alarm rate, per year, by which a table chose the events. None if no table did.
        missing: The candidates in that table that pass the threshold, and have no file.
        notes: What was left out, and why.
    """

    details: dict[str, Event]
    far_threshold: float | None = None
    missing: list[Candidate] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    def __getitem__(self, name: str) -> Answer:
        return self.details[name].samples

    def __iter__(self) -> Iterator[str]:
        return iter(self.details)

    def __len__(self) -> int:
        return len(self.details)

    @property
    def file_names(self) -> dict[str, str]:
        """The name of each event's file, for an error to blame."""
        return {name: event.file_name for name, event in self.details.items()}

    def __repr__(self) -> str:
        return f"<{len(self)} events: {', '.join(list(self)[:3])}{', ...' if len(self) > 3 else ''}>"


@takes_options(EventOptions)
def load_events(files: Paths, **options: Unpack[LoadEventsKeywords]) -> Events:
    """Read events' posterior samples from the LVK's files or bilby's results, and work out the prior of each.

        events = load_events("events/", event_table="gwosc.csv")
        events["GW150914"].mass_1_detector

    Whatever is left out, such as a second file of one event, is told in an AssumptionWarning.

    Args:
        files: A folder, a file, or a list of them. The table of `gwpdet detections --posteriors` is read too.

    Returns:
        A mapping from each event's name to its samples: `mass_1_detector` in solar masses, `mass_ratio`,
        `luminosity_distance_mpc`, `a_1`, `a_2`, `cos_tilt_1`, `cos_tilt_2`, and `prior`, their density in those.
    """
    events = read_events(files, EventOptions.parse(as_user_gave(without_none(options))))
    warn_of(events.notes)
    return events


def read_events(files: Paths, options: EventOptions) -> Events:
    """Do the work of `load_events` for these `files` and validated `options`, and keep the notes as data."""
    paths, notes = _event_files(files)
    files_by_event, repeats = _one_file_for_each_event(paths)
    notes += repeats

    candidates = None
    if options.event_table is not None:
        with errors_blaming(options.event_table):
            candidates = read_event_table(options.event_table)
    chooser = _Chooser(options, candidates)
    reader = _Reader(options, chooser)
    for name, path in files_by_event.items():
        reader.read(name, path)

    chooser.require_exclusions_used()
    reader.require_options_used()
    if not reader.events:
        raise InvalidInputError("no event is left, once those that are excluded or above the threshold are left out")
    return Events(
        details=dict(reader.events),
        far_threshold=None if candidates is None else options.far_threshold or 1.0,
        missing=chooser.missing(),
        notes=[*notes, *chooser.notes()],
    )


def events_from_samples(posteriors: Any) -> Events:
    """Return `posteriors` that are already in memory, in any form that HierarchicalLikelihood takes, as Events."""
    names, columns = by_column(posteriors)
    details = {}
    for place, name in enumerate(names):
        samples = Answer({column: columns[column][place] for column in COLUMNS if column in columns})
        details[str(name)] = Event(samples, "events", None, "given", len(samples.get("prior", ())))
    if not details:
        raise InvalidInputError("holds no event, or none with a column prior", field="events")
    return Events(details)


def _event_files(files: Paths) -> tuple[list[Path], list[Note]]:
    """Return the files to read, and a note on any others that lie in their folders."""
    given = [Path(files)] if isinstance(files, str | PathLike) else [Path(file) for file in files]
    if not given:
        raise InvalidInputError("is empty; name a folder of events, or their files", field="files")
    paths: list[Path] = []
    passed_over: list[Path] = []
    for path in given:
        if not path.exists():
            raise InvalidInputError(f"there is no file or folder {path}")
        if not path.is_dir():
            paths.append(path)
            continue
        visible = [file for file in sorted(path.rglob("*")) if not file.is_dir() and not _is_hidden(file, path)]
        readable = [file for file in visible if file.name.lower().endswith(_EVENT_FILE_ENDINGS)]
        if not readable:
            raise InvalidInputError(f"the folder {path} holds no event file, whose name would end in .h5 or .json")
        paths += readable
        passed_over += [file for file in visible if file not in readable]

    # An unfinished download, or an archive that was never unpacked, would otherwise lose its event.
    named_events = {event_name_in(path.name) for path in paths}
    for file in passed_over:
        if (name := event_name_in(file.name)) and name not in named_events:
            message = f"is the only file of {name}, and is not HDF5 or JSON by its name; unpack, rename or remove it"
            raise InvalidInputError(message, field=file.name)
    if not passed_over:
        return paths, []
    return paths, [note("files_not_read", f"These are not event files: {_listed(file.name for file in passed_over)}.")]


def _is_hidden(file: Path, folder: Path) -> bool:
    return any(part.startswith(".") for part in file.relative_to(folder).parts)


def _one_file_for_each_event(paths: list[Path]) -> tuple[dict[str, Path], list[Note]]:
    """Return each event's file, and a note on those that the LVK has superseded. Any other repeat is an error."""
    files_by_event: dict[str, Path] = {}
    superseded = []
    for path in paths:
        name = event_name_in(path.name) or path.name.partition(".")[0].removesuffix("_result")
        for other_name, other_path in files_by_event.items():
            if is_short_for(name, other_name) or is_short_for(other_name, name):
                message = f"may be the same event as {other_path.name}; keep one, or put its full name in each file's"
                raise InvalidInputError(message, field=path.name)
        if name not in files_by_event:
            files_by_event[name] = path
            continue

        earlier_path = files_by_event[name]
        rank = release_rank(path)
        earlier_rank = release_rank(earlier_path)
        if rank is None or earlier_rank is None or rank == earlier_rank:
            message = f"gives the event {excerpt(name)} twice, as {earlier_path.name} has it too; keep one of the two"
            raise InvalidInputError(message, field=path.name)
        files_by_event[name] = path if rank > earlier_rank else earlier_path
        superseded.append(name)

    notes = []
    if superseded:
        message = f"Each of these counts once, from its latest release and its _nocosmo file: {_listed(superseded)}."
        notes.append(note("events_counted_once", message))
    return dict(sorted(files_by_event.items())), notes


class _Chooser:
    """Decides which events belong in the fit, by `exclude` and by any table of false-alarm rates."""

    def __init__(self, options: EventOptions, candidates: dict[str, Candidate] | None) -> None:
        self._table = options.event_table
        self._candidates = candidates
        self._far_threshold = options.far_threshold or 1.0
        self._exclude = dict.fromkeys(event_name_in(name) or name for name in options.exclude)
        self._used_exclusions: set[str] = set()
        self._candidates_with_files: set[str] = set()
        self._excluded: list[str] = []
        self._above_threshold: list[str] = []

    def keeps(self, name: str, file_name: str) -> bool:
        """Return whether the event with this `name`, from the file with this `file_name`, belongs in the fit."""
        if self._is_excluded(name):
            self._excluded.append(name)
            return False
        if self._candidates is None or self._table is None:
            return True
        row = name_among(name, self._candidates)
        if row is None:
            message = f"{excerpt(name)} is not one event of {self._table.name}, so its false-alarm rate is unknown"
            raise InvalidInputError(f"{message}; give the file the event's full name, or use exclude", field=file_name)
        self._candidates_with_files.add(row)
        with errors_blaming(self._table):
            passes = self._candidates[row].passes(self._far_threshold)
        if not passes:
            self._above_threshold.append(name)
        return passes

    def _is_excluded(self, name: str) -> bool:
        matching = [entry for entry in self._exclude if entry == name or is_short_for(name, entry)]
        if self._candidates is not None:
            matching += [entry for entry in self._exclude if name_among(entry, self._candidates) == name]
        self._used_exclusions.update(matching)
        return bool(matching)

    def missing(self) -> list[Candidate]:
        """Return the candidates that pass the threshold, or have no false-alarm rate, and have no file."""
        return [
            candidate
            for name, candidate in (self._candidates or {}).items()
            if name not in self._candidates_with_files
            and not self._is_excluded(name)
            and not candidate.far >= self._far_threshold
        ]

    def require_exclusions_used(self) -> None:
        """Refuse a name in `exclude` that is no event's, as a misspelt one would leave its event in the fit."""
        for name in self._candidates or ():
            self._is_excluded(name)
        for entry in self._exclude:
            if entry not in self._used_exclusions:
                message = f"{excerpt(entry)} is the name of no event in the files or the table; give its full name"
                raise InvalidInputError(message, field="exclude")

    def notes(self) -> list[Note]:
        """Return a note for each reason why events were left out."""
        notes = []
        if self._excluded:
            notes.append(note("events_excluded", f"These are left out, as you asked: {_listed(self._excluded)}."))
        if self._above_threshold:
            reason = f"their false-alarm rates are not below {self._far_threshold:g} a year"
            notes.append(
                note("events_above_threshold", f"These are left out, as {reason}: {_listed(self._above_threshold)}.")
            )
        return notes


class _Reader:
    """Reads files one at a time, and keeps only the thinned samples of the events that belong in the fit."""

    def __init__(self, options: EventOptions, chooser: _Chooser) -> None:
        self.events: dict[str, Event] = {}
        self._options = options
        self._chooser = chooser
        self._used_distance_prior = False
        self._file_by_first_samples: dict[bytes, str] = {}

    def read(self, name: str, path: Path) -> None:
        """Add the event with this `name` from the file at `path`, or all the events of a table of samples."""
        is_one_real_event = event_name_in(path.name) is not None
        if is_one_real_event and not self._chooser.keeps(name, path.name):
            return  # Its file need not be opened.
        with errors_blaming(path):
            events = self._events_in(name, path)
        for event_name, event in events.items():
            if is_one_real_event or self._chooser.keeps(event_name, path.name):
                self._add(event_name, event)

    def _events_in(self, name: str, path: Path) -> dict[str, Event]:
        analysis = read_analysis(path, self._label_for(name))
        if analysis is None:
            return events_in_table(path)
        distance_prior = analysis.distance_prior
        if distance_prior is None:
            if self._options.distance_prior is None:
                raise InvalidInputError(
                    "neither its name nor its contents settle its prior on distance. Give distance_prior, as euclidean "
                    "for D_L², or comoving for uniform in comoving volume and source-frame time"
                )
            distance_prior = NAMED_DISTANCE_PRIORS[self._options.distance_prior]
            self._used_distance_prior = True
        return {name: event_from_analysis(analysis, distance_prior, path.name, generator_for(name, self._options.seed))}

    def _label_for(self, name: str) -> str | None:
        label = self._options.label
        if isinstance(label, dict):
            return {event_name_in(key) or key: value for key, value in label.items()}.get(name)
        return label

    def _add(self, name: str, event: Event) -> None:
        first_samples = event.samples["mass_ratio"][:100].tobytes() if "mass_ratio" in event.samples else name.encode()
        if name in self.events or first_samples in self._file_by_first_samples:
            other_file = (
                self.events[name].file_name if name in self.events else self._file_by_first_samples[first_samples]
            )
            message = f"gives the event {excerpt(name)} twice, as {other_file} has it too; keep one of the two"
            raise InvalidInputError(message, field=event.file_name)
        self._file_by_first_samples[first_samples] = event.file_name
        self.events[name] = event.thinned(self._options.max_samples, generator_for(name, self._options.seed + 1))

    def require_options_used(self) -> None:
        """Refuse a `distance_prior` or a `label` that no file took, as the user then expects what did not happen."""
        wanted = self._options.distance_prior
        for event in self.events.values():
            if wanted and not self._used_distance_prior and event.distance_prior != wanted:
                message = (
                    f"is {wanted}, but every file settles its own, and {event.file_name} has {event.distance_prior}"
                )
                raise InvalidInputError(f"{message}; leave it out", field="distance_prior")

        label = self._options.label
        labelled = [name for name, event in self.events.items() if event.label is not None]
        if label is not None and not labelled:
            raise InvalidInputError("chooses among a file's analyses, and a table of samples has none", field="label")
        for name in label if isinstance(label, dict) else ():
            if (event_name_in(name) or name) not in labelled:
                raise InvalidInputError(f"{excerpt(name)} is the name of no event that was read", field="label")


def _listed(names: Iterable[Any]) -> str:
    return ", ".join(dict.fromkeys(map(str, names)))
