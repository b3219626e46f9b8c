"""Reads and writes the keys of an Interfile header, and finds the data file that it describes."""

import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np

from sdprecon.errors import InputError, quoted, reading
from sdprecon.formats.compression import compression_of
from sdprecon.formats.number_type import likelier_type, sample_of_file, value_range
from sdprecon.formats.text import parse_number, read_text
from sdprecon.geometry.grid import Placement, Position
from sdprecon.system.paths import find_path, resolve_path

_BLOCK_BYTES = 2048
_KINDS = {
    "float": "f",
    "shortfloat": "f",
    "longfloat": "f",
    "signedinteger": "i",
    "unsignedinteger": "u",
}
_POSITIONS: dict[tuple[str, str], Position] = {
    ("head_in", "supine"): "HFS",
    ("head_in", "prone"): "HFP",
    ("feet_in", "supine"): "FFS",
    ("feet_in", "prone"): "FFP",
}
_log = logging.getLogger(__name__)


def _bare(text: str) -> str:
    return re.sub(r"[\s_!]", "", text).lower()


@dataclass(frozen=True)
class DataFile:
    """A file of raw numbers of one type, which begin `offset` bytes into it."""

    path: Path
    dtype: np.dtype
    offset: int

    def read(self, first: int, count: int) -> np.ndarray:
        """Read `count` numbers from index `first` on, as a flat array with no scale factor applied.

        Both arguments count numbers, not bytes.
        """
        with reading(self.path, "raw numbers"):
            start = self.offset + first * self.dtype.itemsize
            return np.fromfile(self.path, self.dtype, count, offset=start).reshape(count)


@dataclass(frozen=True)
class Header:
    """The keys of an Interfile header, with methods that read and check their values.

    `entries` has the (line number, value) pairs of each key. Keys are matched without regard to
    case, spaces, underscores and `!`, and a key with an empty value counts as missing.

    Where a method takes several keys, they are spellings of the same one. A missing key gives the
    method's `default`, or raises an `InputError` if there is none.
    """

    path: Path
    entries: dict[str, list[tuple[int, str]]]

    def refuse(self, key: str, cause: str) -> NoReturn:
        """Raise an `InputError` that names the file, the key, its line if any, and `cause`."""
        found = self.entries.get(_bare(key))
        line = f", line {found[-1][0]}" if found else ""
        raise InputError(f"{self.path}{line}: {key}: {cause}")

    def with_value(self, key: str, value: str) -> Header:
        """Give a copy of the header in which `key` has this value."""
        return Header(self.path, self.entries | {_bare(key): [(0, value)]})

    def spelling(self, *keys: str) -> str:
        """Give the first of `keys` that the header has, or the first of all if it has none."""
        return next((key for key in keys if _bare(key) in self.entries), keys[0])

    def has(self, *keys: str) -> bool:
        """Tell whether the header gives a value under any of these spellings."""
        return bool(self.text(self.spelling(*keys), ""))

    def text(self, key: str, default: str | None = None) -> str:
        """Give a key's value as written. A key that is repeated with another value is refused."""
        found = self.entries.get(_bare(key))
        if not found:
            return self.refuse(key, "this key is missing") if default is None else default
        if len({_bare(value) for _, value in found}) > 1:
            self.refuse(key, f"duplicate key with another value; it is also on line {found[0][0]}")
        return found[0][1]

    def word(self, key: str, default: str | None = None) -> str:
        """Give a key's value in lower case, without spaces, underscores or `!`, for comparing."""
        return _bare(self.text(key, default))

    def _parsed(self, key: str, text: str) -> float:
        try:
            return parse_number(text)
        except InputError as error:
            self.refuse(key, str(error))

    def number(self, *keys: str, default: float | None = None) -> float:
        """Give a key's value as one finite number."""
        key = self.spelling(*keys)
        if default is not None and not self.has(key):
            return default
        return self._parsed(key, self.text(key))

    def positive(self, *keys: str, default: float | None = None) -> float:
        """Give a key's value as a positive number, which must lie between 1e-30 and 1e30."""
        number = self.number(*keys, default=default)
        if not 1e-30 < number < 1e30:
            self.refuse(
                self.spelling(*keys), f"must be positive and of a sane size, not {number:g}"
            )
        return number

    def numbers(self, key: str) -> list[float]:
        """Give a key's value as a list of numbers, from a list in braces or a single number."""
        text = self.text(key)
        if text.startswith("{") != text.endswith("}"):
            self.refuse(key, "a brace is missing")
        items = text[1:-1].split(",") if text.startswith("{") else [text]
        return [self._parsed(key, item) for item in items]

    def integers(self, key: str) -> list[int]:
        """Give a key's value as `numbers` does, but refuse any that is not a whole number."""
        numbers = self.numbers(key)
        if not all(number.is_integer() and abs(number) < 2**53 for number in numbers):
            self.refuse(key, f"expected whole numbers, not {quoted(self.text(key))}")
        return [int(number) for number in numbers]

    def integer(self, *keys: str, least: int = 1, default: int | None = None) -> int:
        """Give a key's value as one whole number, which must be at least `least`."""
        key = self.spelling(*keys)
        if default is not None and not self.has(key):
            return default
        numbers = self.integers(key)
        if len(numbers) != 1 or numbers[0] < least:
            self.refuse(key, f"expected one number from {least} up, not {quoted(self.text(key))}")
        return numbers[0]

    def states_position(self) -> bool:
        """Whether the header says anything of how the patient lay."""
        said = {self.word(f"patient {key}", "unknown") for key in ("orientation", "rotation")}
        return not said <= {"unknown", "other"}

    def placement(self) -> Placement:
        """Give how the patient lay, taking head first and supine where the header does not say.

        Any other stated position than head or feet first, and supine or prone, is refused.
        """
        words = []
        for index, key in enumerate(("patient orientation", "patient rotation")):
            known = {_bare(pair[index]): pair[index] for pair in _POSITIONS}
            word = self.word(key, "unknown")
            if word not in (*known, "unknown", "other"):
                self.refuse(key, f"{self.text(key)} is not supported")
            words.append(known.get(word, ("head_in", "supine")[index]))
        return Placement(_POSITIONS[words[0], words[1]])

    def energy(self) -> dict[str, float]:
        """Give those parts of the `Energy` window that the header states, by their names.

        STIR writes 0 or -1 for what it does not know, so values that cannot be are passed over. The
        resolution is converted to 511 keV, taking the FWHM to grow as the root of the energy.
        """
        low, high = (
            self._usable(f"{key}[1]", key, f"%{key} (keV)[1]")
            for key in ("energy window lower level", "energy window upper level")
        )
        reference = self._usable("Reference energy (in keV)") or 511
        resolution = self._usable("Energy resolution") * math.sqrt(reference / 511)
        window = {"low_kev": low, "high_kev": high} if 0 < low < 511 < high else {}
        return window | ({"resolution": resolution} if 0 < resolution < 1 else {})

    def _usable(self, *keys: str) -> float:
        """A positive number that the data can do without, or else 0."""
        try:
            return max(self.number(*keys), 0.0)
        except InputError:
            return 0.0

    def scales(self) -> list[float]:
        """Give the factors that multiply the stored numbers: one for all, or one for each slice.

        They are the `image scaling factor`, 1 by default. If that is 1, a number under
        `quantification units` is the factor, as in STIR.
        """
        key = self.spelling("image scaling factor[1]", "image scaling factor")
        scales = self.numbers(key) if self.has(key) else [1.0]
        units = self.word("quantification units", "")
        # STIR takes a number here as the factor; other writers put a unit.
        if set(scales) == {1.0} and re.fullmatch(r"[-+.,0-9]+(e[-+]?[0-9]+)?", units):
            return [self.positive("quantification units")]
        return scales

    def dtype(self) -> np.dtype:
        """Give the type of the stored numbers."""
        kind = _KINDS.get(self.word("number format"))
        if kind is None:
            self.refuse("number format", f"{self.text('number format')} is not supported")
        width = self.integer("number of bytes per pixel")
        if width not in ((4, 8) if kind == "f" else (1, 2, 4, 8)):
            self.refuse("number of bytes per pixel", f"{width} is not supported for this format")
        order = self.word("imagedata byte order", "bigendian")  # the standard's default
        if order not in ("bigendian", "littleendian"):
            self.refuse("imagedata byte order", "expected LITTLEENDIAN or BIGENDIAN")
        return np.dtype(f"{'>' if order == 'bigendian' else '<'}{kind}{width}")

    def data_path(self) -> Path:
        """Give the path of the data file, which must exist. A relative name starts from the header.

        If the named path does not exist, a file of the same name beside the header is taken, with a
        warning. A template, which names a header in place of a data file, is refused.
        """
        name = self.text("name of data file").strip("\"'")
        if Path(name).suffix.lower() in (".hs", ".hv") or name == self.path.name:
            self.refuse("name of data file", f"{name} is a header, so this template has no data")
        try:
            return resolve_path(name, self.path.parent)
        except InputError as error:
            # A header copied from another machine may still name that machine's folder.
            beside = find_path(re.split(r"[/\\]", name)[-1], self.path.parent)
            if beside is None or not beside.is_file():
                self.refuse("name of data file", str(error))
            _log.warning("%s: %s does not exist; reading %s", self.path, name, beside)
            return beside

    def data_file(self, count: int) -> DataFile:
        """Give the data file with its number type and offset, having read only a sample of it.

        After the offset it must hold exactly `count` numbers, and they must not look like numbers
        of another type. The byte order is big-endian unless the header says otherwise.
        """
        dtype, path = self.dtype(), self.data_path()
        blocks = self.integer("data starting block", least=0, default=0)
        keys = "data offset in bytes[1]", "data offset in bytes"
        offset = self.integer(*keys, least=0, default=blocks * _BLOCK_BYTES)
        needed, held = offset + count * dtype.itemsize, path.stat().st_size
        with reading(path, "raw numbers"):
            if needed != held:
                packing = compression_of(path)
                raise InputError(
                    f"{self.path}: describes {needed:,} bytes of data, and {path.name} has {held:,}"
                    + (f"; it is compressed with {packing}, so unpack it first" if packing else "")
                )
            self._check_values(sample_of_file(path, dtype, offset, count), path)
        return DataFile(path, dtype, offset)

    def _check_values(self, sample: np.ndarray, path: Path) -> None:
        likelier = likelier_type(sample)
        if likelier is None:
            return
        changes = []
        if likelier.kind != sample.dtype.kind:
            kind = "float" if likelier.kind == "f" else "signed integer"
            changes.append(f"`number format := {kind}`")
        if likelier.str[0] != sample.dtype.str[0]:
            order = "BIGENDIAN" if likelier.str[0] == ">" else "LITTLEENDIAN"
            changes.append(f"`imagedata byte order := {order}`")
        raise InputError(
            f"{self.path}: as described, the values in {path.name} are of size "
            f"{value_range(sample)}; write {' and '.join(changes)}, which makes them "
            f"{value_range(sample.view(likelier))}"
        )


def parse_header(text: str, path: Path) -> Header:
    """Split the text of the header at `path` into its `key := value` entries.

    The text must begin with `!INTERFILE :=` and be closed by `!END OF INTERFILE :=`. A semicolon
    begins a comment, and a backslash at the end of a line continues it on the next.
    """
    entries: dict[str, list[tuple[int, str]]] = {}
    begun, pending = False, ""
    for number, line in enumerate(text.split("\n"), 1):
        line = pending + line.partition(";")[0].strip()
        pending = line[:-1] if line.endswith("\\") else ""
        if pending or not line:
            continue
        key, separator, value = line.partition(":=")
        if not begun and _bare(key) != "interfile":
            break
        begun = True
        if _bare(key) == "endofinterfile":
            return Header(path, entries)
        if not separator:
            raise InputError(f"{path}, line {number}: expected `key := value`, not {quoted(line)}")
        if value.strip():
            entries.setdefault(_bare(key), []).append((number, value.strip()))
    if not begun:
        raise InputError(f"{path}: not an Interfile header, which begins with !INTERFILE :=")
    raise InputError(f"{path}: ends without !END OF INTERFILE :=, so it may be truncated")


def read_header(path: Path) -> Header:
    """Read a header in STIR's dialect that describes one frame of PET data.

    Siemens' dialect, SPECT data, and several time frames, energy windows or data types are refused.
    """
    text = read_text(path)
    # Before parsing: these headers have no closing line, and would be called truncated.
    if re.search(r"^[ \t]*%sms-mi", text, re.IGNORECASE | re.MULTILINE):
        raise InputError(
            f"{path}: Siemens' Interfile dialect is read only for lists (.l.hdr), sinograms "
            "(.s.hdr) and norm files (.n.hdr)"
        )
    header = parse_header(text, path)
    if header.has("number of projections") or header.word("type of data", "") == "tomographic":
        raise InputError(f"{path}: SPECT (Interfile 3.3 tomographic) data is not supported")
    for key in ("number of time frames", "number of energy windows", "number of image data types"):
        if header.integer(key, least=0, default=1) > 1:
            header.refuse(key, "only one is supported; split the file")
    return header


def header_text(data_name: str, placement: Placement, kind: str, lines: list[str]) -> str:
    """Give the text of a header for little-endian float32 data in the file `data_name`.

    `kind` is "Emission" for a sinogram or "Image" for an image, and `lines` describe its geometry.
    Of `placement`, only the patient's position is written, and not the origin.
    """
    if ";" in data_name:
        raise InputError(f"{data_name}: Interfile cannot name a file with a semicolon")
    orientation, rotation = next(k for k, v in _POSITIONS.items() if v == placement.position)
    opening = [
        "!INTERFILE :=",
        "!imaging modality := PT",
        f"name of data file := {data_name}",
        "originating system := userdefined",
        "!version of keys := STIR6.0",
        "!GENERAL DATA :=",
        f"patient orientation := {orientation}",
        f"patient rotation := {rotation}",
        "!GENERAL IMAGE DATA :=",
        "!type of data := PET",
        "imagedata byte order := LITTLEENDIAN",
        "!PET STUDY (General) :=",
        f"!PET data type := {kind}",
        "!number format := float",
        "!number of bytes per pixel := 4",
    ]
    return "\n".join([*opening, *lines, "number of time frames := 1", "!END OF INTERFILE :=", ""])
