"""Finds the files of a DICOM series, and opens them."""

import gzip
import re
from collections import defaultdict
from collections.abc import Iterator
from io import BufferedIOBase
from pathlib import Path
from typing import Any

from sdprecon.errors import InputError, import_extra, reading

_DEEPEST = 6  # levels of folders; a disc has patient, study and series under its own
_NAMED_SERIES = 8
# Without a preamble, a file begins with a tag of group 2 or 8 and soon has a standard UID.
_BARE = re.compile(rb"[\x02\x08]\x00.*1\.2\.840\.10008\.", re.DOTALL)


def _open(path: Path) -> BufferedIOBase:
    return gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb")


def is_dicom(path: Path) -> bool:
    """Tell whether `path` is a DICOM file, by its first bytes or by the ending .dcm or .ima.

    The file may be gzipped. The ._ files that macOS leaves do not count.
    """
    if not path.is_file() or path.name.startswith("._"):
        return False
    if path.name.lower().removesuffix(".gz").endswith((".dcm", ".ima")):
        return True
    with reading(path, "DICOM"), _open(path) as stream:
        try:
            start = stream.read(512)
        except Exception:  # a damaged .gz file of any other kind
            return False
    return start[128:132] == b"DICM" or bool(_BARE.match(start))


def _is_index(path: Path) -> bool:
    return path.name.upper() == "DICOMDIR"


def files_by_depth(folder: Path) -> Iterator[Iterator[Path]]:
    """Give the DICOM files in a folder, then those in its subfolders, and so on."""
    for depth in range(1, _DEEPEST + 1):
        inside = sorted(folder.glob("/".join("*" * depth)))
        yield (file for file in inside if not _is_index(file) and is_dicom(file))


def read_file(file: Path, pixels: bool = False) -> Any:
    """Give a file as a pydicom dataset, which holds the pixels only if they are asked for."""
    pydicom = import_extra("pydicom", "dicom", file)
    with reading(file, "DICOM"), _open(file) as stream:
        whole = pydicom.dcmread(stream, stop_before_pixels=not pixels, force=True)
        if "TransferSyntaxUID" not in whole.file_meta:
            whole.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        return whole


def series(path: Path) -> dict[Path, Any]:
    """Give the pydicom header of each file in one series, by path, without reading any pixels.

    `path` is any file of the series that is wanted, or a folder or DICOMDIR with exactly one
    series. If a folder has no images itself, its subfolders are searched, one level at a time.
    Objects that are not images are skipped. The files are in order of name, not of position.
    """
    whole = path.is_dir() or _is_index(path)
    folder = path if path.is_dir() else path.parent
    found: dict[str, dict[Path, Any]] = defaultdict(dict)
    for files in files_by_depth(folder):
        for file in files:
            with reading(file, "DICOM"):
                if _is_image(file, header := read_file(file)):
                    found[str(header.get("SeriesInstanceUID"))][file] = header
        if found or not whole:
            break
    chosen = [headers for headers in found.values() if whole or path in headers]
    if not chosen:
        raise InputError(f"{path}: holds no DICOM image; name a slice, or the series' folder")
    if len(chosen) > 1:
        first = [next(iter(headers.items())) for headers in chosen[:_NAMED_SERIES]]
        examples = "; ".join(f"{f.relative_to(folder)}: {h.get('Modality')}" for f, h in first)
        raise InputError(
            f"{path}: holds {len(chosen)} image series; name a file of the one to read ({examples})"
        )
    return chosen[0]


def _is_image(file: Path, header: Any) -> bool:
    """A slice that was cut short is refused, since skipping an end slice would go unnoticed."""
    if "Rows" in header:
        return True
    kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
    # A class that was itself cut short is unknown, and the file then has nothing else either.
    if kind and "Image Storage" not in kind.name and len(header):
        return False
    if not kind and header.get("Modality") not in (None, "PT", "CT"):
        return False
    raise InputError(f"{file}: holds no image; it may be truncated")
