"""Reads what a header in Siemens' dialect of Interfile says of the scanner, bins and scan."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Literal, cast, get_args

from sdprecon.errors import InputError, naming, quoted
from sdprecon.formats.exam import Exam
from sdprecon.formats.interfile.header import Header, parse_header
from sdprecon.formats.siemens.models import MODELS, Model
from sdprecon.geometry.grid import Placement, Position
from sdprecon.geometry.layout import Layout, Segment, span_segments
from sdprecon.geometry.rebinning import centred_on, turned, view_shift_deg
from sdprecon.geometry.scanner import TimeOfFlight

Kind = Literal["list", "sinogram", "norm"]

_NAME_SPACE = "%SMS-MI header name space"
_KINDS: dict[str, Kind] = {
    "petlinkbinaddress": "list",
    "sinogramsubheader": "sinogram",
    "normalizationheader": "norm",
}
_TOF_BINS = "%number of TOF time bins"
_CLOSING = re.compile(r"[!\s]*end of interfile", re.IGNORECASE)
_TRANSLATION = "horizontal bed translation"
STILL_MM = 1.0  # a bed that moves less has stood still


def parse_siemens(text: str, path: Path) -> Header:
    """Split a header into its entries. This dialect has no comments, and needs no closing line."""
    lines = (line.replace(";", ",").rstrip("\\ \t") for line in re.split(r"\r*\n|\r", text))
    # The rates of singles may follow a closing line.
    kept = [line if ":=" in line and not _CLOSING.match(line) else "" for line in lines]
    return parse_header("\n".join([*kept, "!END OF INTERFILE :="]), path)


def kind_of(header: Header) -> Kind:
    """Tell what a header describes, and refuse the kinds that are not read."""
    word = header.word(_NAME_SPACE)
    if word in _KINDS:
        return _KINDS[word]
    advice = "only 32-bit lists, sinogram subheaders (.s.hdr) and norm headers are read"
    if word.startswith("petlink"):
        advice = "convert this list of detector pairs to 32-bit bin addresses with Siemens' tools"
    header.refuse(_NAME_SPACE, f"Siemens' {quoted(header.text(_NAME_SPACE))} is not read; {advice}")


def model_of(header: Header) -> Model:
    """Give the scanner that the header names."""
    code = header.word("originating system")
    model = next((model for model in MODELS.values() if code in model.codes), None)
    if model is None:
        known = ", ".join(f"{model.name} ({model.codes[0]})" for model in MODELS.values())
        header.refuse("originating system", f"{quoted(code)} is none of Siemens' {known}")
    rings = header.integer("number of rings", default=model.scanner.rings)
    if rings != model.scanner.rings:
        header.refuse("number of rings", f"the {model.name} has {model.scanner.rings}, not {rings}")
    return model


def stored_segments(header: Header, model: Model) -> tuple[Segment, ...]:
    """Give the segments in the order of the file, which is 0, -1, +1, -2, +2 and so on.

    They follow from the span and the largest ring difference. The header's own table of segments
    is not used, since some lists carry that of another span.
    """
    span = header.integer("%axial compression")
    largest = header.integer("%maximum ring difference", least=0)
    if span % 2 == 0:
        header.refuse("%axial compression", f"expected an odd span, not {span}")
    with naming(header.path):
        segments = span_segments(model.scanner.rings, span, largest)
    return in_stored_order(segments)


def in_stored_order(segments: tuple[Segment, ...]) -> tuple[Segment, ...]:
    """Sort segments as a file has them."""
    return tuple(sorted(segments, key=lambda s: (abs(s.ring_difference), s.lowest)))


def stored_layout(header: Header) -> Layout:
    """Give the layout of a list's bin addresses or of a sinogram's values, as they are stored."""
    model, is_list = model_of(header), kind_of(header) == "list"
    bins = header.integer("%number of projections" if is_list else "matrix size [1]")
    views_key = "%number of views" if is_list else "matrix size [2]"
    if (views := header.integer(views_key)) > (half := model.scanner.detectors // 2):
        header.refuse(views_key, f"the {model.name} has at most {half} views, not {views}")
    arc_corrected = "arc-correction" in header.word("applied corrections", "")
    bin_mm = header.positive("scale factor (mm/pixel) [1]") if arc_corrected else None
    segments, tof = stored_segments(header, model), _tof(header, model)
    with naming(header.path):
        layout = Layout(model.scanner, views, bins, segments, bin_mm, tof=tof)
    if bins > model.scanner.detectors:
        header.refuse("matrix size [1]", f"{bins} bins are too many for the {model.name}")
    return centred_on(_unmashed(model), layout)


def _unmashed(model: Model) -> Layout:
    """The Vision's view offset is that of its 50 views, and not that of its first detector."""
    fine, usual = (Layout(model.scanner, n, 1) for n in (model.scanner.detectors // 2, model.views))
    return turned(fine, -view_shift_deg(fine, usual))


def _tof(header: Header, model: Model) -> TimeOfFlight | None:
    """However many bins there are, they share the coincidence window."""
    bins = header.integer("matrix size [4]", _TOF_BINS, least=0, default=1)
    if bins <= 1:
        return None
    if model.tof is None or bins % 2 == 0 or bins > 8 * model.tof.bins:
        header.refuse(_TOF_BINS, f"{bins} TOF bins are not known for the {model.name}")
    bin_ps = model.tof.bin_ps * (model.tof.bins / bins)
    return replace(model.tof, bins=bins, bin_ps=bin_ps, along_line=True)


def tof_order(bins: int) -> list[int]:
    """Give the TOF bin, counted from 0, at each place in a file: signed, 0, +1, -1, +2, -2 ..."""
    return [bins // 2 + (place + 1) // 2 * (1 if place % 2 else -1) for place in range(bins)]


def stated_placement(header: Header) -> Placement | None:
    """Give how the patient lay, or None if the header does not say."""
    position = header.text("%patient orientation", "").upper()
    if position and position not in get_args(Position):
        header.refuse("%patient orientation", f"{quoted(position)} is not supported")
    return Placement(cast(Position, position)) if position else None


def check_still_bed(header: Header, doubts: list[str]) -> None:
    """Refuse a scan with continuous bed motion, whose lines travel through the body."""
    keys = [f"{end} horizontal bed position (mm)" for end in ("start", "end")]
    start, end = map(header.number, keys) if all(map(header.has, keys)) else (0, 0)
    moved = f"the bed went from {start:g} to {end:g} mm" if abs(end - start) > STILL_MM else ""
    translation = header.word(_TRANSLATION, "")
    if translation.startswith("continuous") or (moved and translation != "stepped"):
        header.refuse(
            _TRANSLATION if translation else keys[1],
            f"{moved or 'the bed moved'} during the scan, which would smear the image along z; "
            "continuous bed motion is not supported, only one bed position in each file",
        )
    if moved:
        doubts.append(f"{header.path.name}: {moved} in steps, but is taken to have stood still")


def sinogram_times_s(header: Header) -> tuple[float, float]:
    """Give when a sinogram's frame begins and ends, from the start of the scan."""
    start = max(header.number("image relative start time (sec)", default=0.0), 0.0)
    return start, start + header.positive("image duration (sec)")


def branching_fraction(header: Header) -> float:
    """Give the share of the isotope's decays that emit a positron."""
    key = "isotope branching factor"
    if not 1e-6 <= (fraction := header.number(key)) <= 1:
        header.refuse(key, f"expected a fraction above 0 and up to 1, not {fraction:g}")
    return fraction


def stated_exam(header: Header) -> Exam:
    """Give the start, the injection, the dose and the half-life. The times have their keys' zones.

    An image can be made without these, so what cannot be read counts as not known.
    """
    start, injection = (_moment(header, event) for event in ("study", "tracer injection"))
    dose_bq = _stated(header, "tracer activity at time of injection (Bq)")
    return Exam(
        start,
        injection if start else None,
        dose_bq and dose_bq / 1e6,
        half_life_s=_stated(header, "isotope gamma halflife (sec)"),
        bids=_names(header),
    )


def _names(header: Header) -> dict[str, str]:
    """The scanner and the tracer, as the fields of a BIDS sidecar."""
    names = {"Manufacturer": "Siemens"}
    with suppress(InputError):
        names["ManufacturersModelName"] = model_of(header).name
        names["TracerName"] = header.text("radiopharmaceutical", "")
        names["TracerRadionuclide"] = header.text("isotope name", "").replace("-", "")
    return {field: name for field, name in names.items() if name}


def _moment(header: Header, event: str) -> datetime | None:
    """The key of the time names its zone, as in `%study time (hh:mm:ss GMT+01:00)`."""
    start = re.escape(f"%{event}time(hh:mm:ss".replace(" ", ""))
    for key in header.entries:
        if found := re.fullmatch(rf"{start}(gmt([+-](?:0\d|1[0-4]):[0-5]\d)?)?\)", key):
            with suppress(ValueError):
                text = f"{header.text(f'%{event} date (yyyy:mm:dd)')} {header.text(key)}"
                moment = datetime.strptime(text, "%Y:%m:%d %H:%M:%S")
                if found[1]:
                    zone = datetime.strptime(found[2] or "+00:00", "%z").tzinfo
                    moment = moment.replace(tzinfo=zone)
                return moment if 1970 < moment.year < 3000 else None  # a clock at 0 was never set
    return None


def _stated(header: Header, key: str) -> float | None:
    with suppress(InputError):
        return header.positive(key)
    return None
