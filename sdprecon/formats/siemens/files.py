"""Finds the header and the bytes of Siemens raw data, in whichever container they come.

There are four: a header beside its data file, a DICOM file that holds both, a DICOM file beside a
.bf file, and a .ptd file, which is the data followed by a DICOM file.
"""

import io
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from sdprecon.errors import InputError, import_extra, reading
from sdprecon.formats.dicom.series import is_dicom
from sdprecon.formats.interfile.header import DataFile, Header
from sdprecon.formats.siemens.header import Kind, kind_of, parse_siemens
from sdprecon.formats.text import read_text
from sdprecon.system.paths import find_path

_SNIFFED_BYTES = 2**18
_MOST_DICOM_BYTES = 2**26  # of the DICOM part of a .ptd
_LONGEST_PLACEHOLDER = 2**12  # bytes of zeros that stand for data in another file
_PTD_MARK = b"LARGE_PET_LM_RAWDATA"
_PAYLOAD = 0x7FE11010
_RAW_KINDS = rb"%sms-mi header name space\s*:=\s*(petlink|sinogram|normalization)"
_DATA_ENDINGS = {
    **dict.fromkeys((".l", ".s", ".n"), ("{name}.hdr", "{name}.hdr.STIR")),
    ".bf": ("{stem}.dcm", "{stem}.IMA", "{stem}"),
}


class Payload(NamedTuple):
    """The `size` bytes that begin `offset` bytes into a file."""

    path: Path
    offset: int
    size: int

    def numbers(self, dtype: np.dtype, offset: int = 0) -> DataFile:
        """Give the numbers that begin `offset` bytes into the payload."""
        return DataFile(self.path, dtype, self.offset + offset)


@dataclass(frozen=True)
class RawFile:
    """A header with its data. `inside` is the data, if it shares the header's file."""

    header: Header
    inside: Payload | None = None
    in_dicom: bool = False

    @property
    def kind(self) -> Kind:
        return kind_of(self.header)

    def payload(self) -> Payload:
        """Give the data, which must exist. The name in a header is often another machine's."""
        if self.inside:
            return self.inside
        path = self.header.path
        if self.in_dicom:
            names = _bf_names(path)
        else:
            stated = self.header.text("name of data file", "").strip("\"'")
            own = re.sub(r"(?i)\.hdr(\.stir)?$", "", path.name)
            names = [stated, re.split(r"[/\\]", stated)[-1], own]
        if found := _beside(path, names):
            return Payload(found, 0, found.stat().st_size)
        wanted = names[1] or names[2]
        raise InputError(f"{path}: its data file, {wanted}, is not beside it")

    def files(self) -> tuple[Path, ...]:
        """Give the files that the header and the data are read from."""
        return tuple(dict.fromkeys((self.header.path, self.payload().path)))


def _bf_names(dicom: Path) -> list[str]:
    return [f"{dicom.name}.bf", f"{dicom.stem}.bf"]


def _beside(path: Path, names: list[str]) -> Path | None:
    found = (find_path(name, path.parent) for name in names if name)
    return next((file for file in found if file and file.is_file() and file != path), None)


def raw_header_path(path: Path) -> Path | None:
    """Give the file that holds the header, if `path` is Siemens raw data or its header."""
    for form in _DATA_ENDINGS.get(path.suffix.lower(), ()):
        header = find_path(form.format(name=path.name, stem=path.stem), path.parent)
        if header and _holds_header(header):
            return header
    return path if _holds_header(path) else None


def _holds_header(path: Path) -> bool:
    if not path.is_file() or path.suffix.lower() == ".hs":
        return False
    if path.suffix.lower() == ".ptd":
        return True
    with reading(path, "a file"), path.open("rb") as stream:
        start = stream.read(_SNIFFED_BYTES)
    if b"!interfile" not in start[:32].lower() and not is_dicom(path):
        return False
    return re.search(_RAW_KINDS, start, re.IGNORECASE) is not None


def open_raw(path: Path) -> RawFile:
    """Read the header in a file that `raw_header_path` gave. Its data need not exist."""
    if path.suffix.lower() == ".ptd":
        return _open_ptd(path)
    if not is_dicom(path):
        return RawFile(parse_siemens(read_text(path), path))
    with reading(path, "DICOM"), path.open("rb") as stream:
        header, element = _read_dicom(stream, path)
    # The element may hold a placeholder, so a .bf file comes first.
    if element is None or _beside(path, _bf_names(path)) or _is_placeholder(element):
        return RawFile(header, in_dicom=True)
    if (held := path.stat().st_size - element.value_tell) < element.length:
        raise InputError(
            f"{path}: is truncated: it says that it holds {element.length:,} bytes of raw data, "
            f"and has {held:,}"
        )
    return RawFile(header, Payload(path, element.value_tell, element.length), in_dicom=True)


def _is_placeholder(element: Any) -> bool:
    return element.length <= _LONGEST_PLACEHOLDER and not any(element.value or b"")


def _open_ptd(path: Path) -> RawFile:
    with reading(path, "a .ptd file"), path.open("rb") as stream:
        end = path.stat().st_size - len(_PTD_MARK) - 4
        stream.seek(max(end, 0))
        length, mark = int.from_bytes(stream.read(4), "little"), stream.read()
        if mark != _PTD_MARK:
            raise InputError(
                f"{path}: does not end with {_PTD_MARK.decode()}, as a .ptd file does, so it may "
                "be truncated"
            )
        if length > min(end, _MOST_DICOM_BYTES):
            raise InputError(
                f"{path}: is damaged: it says that its DICOM part has {length:,} bytes, and there "
                f"can be at most {min(end, _MOST_DICOM_BYTES):,}"
            )
        stream.seek(end - length)
        header, _ = _read_dicom(io.BytesIO(stream.read(length)), path)
    return RawFile(header, Payload(path, 0, end - length), in_dicom=True)


def _read_dicom(stream: BinaryIO, path: Path) -> tuple[Header, Any]:
    """The Interfile header in Siemens' private group, and the payload's element, left unread."""
    pydicom = import_extra("pydicom", "dicom", path)
    with warnings.catch_warnings(action="ignore"):
        dicom = pydicom.dcmread(stream, defer_size=_SNIFFED_BYTES, force=True)
    if dicom.file_meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian:
        raise InputError(f"{path}: is deflated DICOM; unpack it first")
    tags = [tag for tag in dicom.keys() if tag.group == 0x29]  # noqa: SIM118 (it iterates elements)
    values = [dicom.get_item(tag, keep_deferred=True).value for tag in tags]
    blocks = [value for value in values if isinstance(value, bytes)]
    # A CSA block, which begins with SV10, is tried last.
    for block in sorted(blocks, key=lambda block: block.startswith(b"SV10")):
        if found := re.search(rb"(?i)!interfile[^\0]*", block):
            header = parse_siemens(found[0].decode("latin-1"), path)
            return header, dicom.get_item(_PAYLOAD, keep_deferred=True)
    raise InputError(f"{path}: holds no Interfile header of Siemens raw data")
