"""One reader for each format of counts, events or terms, and the list that chooses among them."""

from pathlib import Path

from sdprecon.config.array_source import ArraySource
from sdprecon.datasets.readers.base import EventReader, Reader
from sdprecon.datasets.readers.event_array import EventArray
from sdprecon.datasets.readers.gate import GateFile
from sdprecon.datasets.readers.normalisation import NormalisationFolder
from sdprecon.datasets.readers.petsird import PetsirdFile
from sdprecon.datasets.readers.siemens import SiemensFile
from sdprecon.datasets.readers.sinograms import InterfileSinogram, SinogramArray
from sdprecon.errors import InputError, naming

# The first to recognise a file reads it. What none does is an array.
FORMATS: list[type[Reader]] = [
    NormalisationFolder,
    InterfileSinogram,
    GateFile,
    PetsirdFile,
    SiemensFile,
]


def recognise(path: Path) -> Reader | None:
    """Open a file that describes itself, without reading its values, or else give None."""
    return _recognised("", ArraySource(file=path))


def open_reader(key: str, source: ArraySource, events: bool = False) -> Reader:
    """Open what `input` names under `key`. An array is taken as `events`, or else as a sinogram."""
    with naming(key):
        reader = _recognised(key, source) if source.file and not source.dtype else None
        if reader is None:
            return (EventArray if events else SinogramArray)(key, source)
        if key not in reader.keys:
            *others, last = reader.keys
            keys = f"{', '.join(others)} or {last}" if others else last
            raise InputError(f"{reader.path}: is {reader.kind}, which goes under {keys}")
        if not source.model_dump(exclude_defaults=True).keys() <= {"file", *reader.options}:
            raise InputError(f"{reader.path}: {reader.kind} describes itself; give only its name")
    return reader


def open_events(key: str, sources: tuple[ArraySource, ...]) -> list[EventReader]:
    """Open the files of one list of events. They must be of one format, and none may come twice."""
    readers: dict[object, EventReader] = {}
    for source in sources:
        reader = open_reader(key, source, events=True)
        first = next(iter(readers.values()), reader)
        if not isinstance(reader, EventReader) or type(reader) is not type(first):
            wanted = "a list of events" if reader is first else f"{first.kind} like {first.path}"
            raise InputError(f"{key}: {reader.path}: is {reader.kind}, and not {wanted}")
        place = reader.path.resolve(), source.variable or source.key, source.offset
        if readers.setdefault(place, reader) is not reader:
            raise InputError(f"{key}: {reader.path}: is named twice")
    return list(readers.values())


def _recognised(key: str, source: ArraySource) -> Reader | None:
    return next(filter(None, (each.recognise(key, source) for each in FORMATS)), None)
