"""What a reader of one format must offer. Opening a file is apart from reading its values."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from sdprecon.config.array_source import ArraySource
from sdprecon.config.data import MeasuredInput
from sdprecon.config.scanner import ScannerSection
from sdprecon.corrections.scale import Times
from sdprecon.datasets.events.chunks import EventChunk
from sdprecon.errors import InputError, naming
from sdprecon.formats.exam import Exam
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.detectors import Gaps
from sdprecon.geometry.grid import Grid, Placement
from sdprecon.geometry.layout import Layout
from sdprecon.geometry.scanner import Energy
from sdprecon.model.listmode.detection import Detection

PEEK = 2**12


class Geometry(NamedTuple):
    """What is known of a scan's lines before its counts are read."""

    layout: Layout
    energy: Energy | None = None
    gaps: Gaps | None = None
    stated: Placement | None = None
    """How the patient lay, if the file says so."""
    usual: Placement | None = None
    """The format's own placement, if the file does not."""
    grid: Grid | None = None
    """The image that the file suggests."""
    detection: Detection | None = None
    """The efficiencies of a table's pairs, if the file has them."""


def on_scanner_axes(layout: Layout, scanner: ScannerSection) -> Layout:
    """Apply `reverse_z` to a table, which is on its events' axes. Crystals keep their numbers."""
    if not (scanner.reverse_z and (table := layout.crystals)):
        return layout
    signs = np.array([1, 1, -1], np.float32)
    turned = replace(table, centres=table.centres * signs, normals=table.normals * signs)
    return replace(layout, crystals=turned)  # the cylinder around it is symmetric in z


class Reader:
    """An opened file, which `input` names under `key`."""

    kind = "an array"
    keys: tuple[str, ...] = ()
    """The keys of `input` that may name such a file."""
    options: tuple[str, ...] = ()
    """The keys that may stand beside `file`."""
    scanner_keys: set[str] | None = None
    """If the file names its scanner, the keys of `scanner` that still apply."""
    is_raw = False
    """Whether a bin holds the counts of all its lines, as they were detected."""
    is_calibrated = False
    """Whether its efficiencies are absolute, so that an image is in decays per ml."""
    has_own_axes = False
    """Whether its events and any table are on axes that `scanner.reverse_z` may turn."""
    voxel_units = False
    """Whether line integrals are in x voxels, and not in mm."""

    def __init__(self, key: str, source: ArraySource) -> None:
        self.key, self.source, self.path = key, source, source.file or Path()

    @classmethod
    def recognise(cls, key: str, source: ArraySource) -> Reader | None:
        """Open the source's file if it is of this format."""
        raise NotImplementedError

    def files(self) -> tuple[Path, ...]:
        """Give the files that it consists of."""
        return (self.path,)

    def data_key(self) -> str:
        """Give the key of `input` that takes this file as the data."""
        if self.keys[0] not in ("counts", "events"):
            raise InputError(
                f"{self.path}: {self.kind} holds no counts; it goes under input.{self.keys[0]}"
            )
        return self.keys[0]

    @property
    def has_times(self) -> bool:
        """Whether the file says when its counts were taken."""
        return False

    def exam(self) -> Exam:
        """Give what the file says of the exam."""
        return Exam()

    def branching_fraction(self) -> float | None:
        """Give the share of the isotope's decays that emit a positron, if the file says."""
        return None

    def geometry(self, scanner: ScannerSection, doubts: list[str]) -> Geometry:
        """Give the geometry, and add any assumptions to `doubts`. By default it is `scanner`'s."""
        if not scanner.given:
            raise InputError(
                "scanner: this section is needed, unless the data is Interfile, PETSIRD or Siemens "
                "raw data. An array or a GATE file has no geometry"
            )
        with naming("scanner"):
            layout = scanner.layout(tof_in_ps=self.key != "counts")
        return Geometry(
            on_scanner_axes(layout, scanner), scanner.energy_window(), scanner.gaps(layout)
        )

    def map_doubts(self, scanner: ScannerSection) -> list[str]:
        """Say what may be wrong when this file meets an attenuation map."""
        return []

    def sinograms(self, layout: Layout, input: MeasuredInput, threads: int) -> dict[str, Sinogram]:
        """Open the file's sinogram, and any others that come with it, by their keys in `input`."""
        return {}

    def times_s(self) -> Times | None:
        """Give when the counts of a sinogram that `has_times` were taken."""
        return None


class Wanted(NamedTuple):
    """The events that are asked for. A reader may pass over the others, or leave that to us."""

    layout: Layout
    scanner: ScannerSection
    frame_s: Times | None
    prompts: bool
    delayeds: bool
    columns: tuple[str, ...] | None = None
    """The columns of the prompts, which an array of delayeds may share."""
    variables: Collection[tuple[Path, str]] = ()
    """Each resolved file and `variable` that the scan names, which tells a reader what is used."""
    in_frames: bool = False
    """Whether `frame_s` spans several frames, so that even the delayeds need times."""


class EventReader(Reader):
    """An opened list of events."""

    keys: tuple[str, ...] = "events", "delayeds"
    is_raw = True

    @property
    def has_times(self) -> bool:
        return True

    @classmethod
    def start_clock(cls, readers: Sequence[Self], doubts: list[str]) -> float:
        """Give the stored time that is 0 on the clock of a scan's lists, and count from it."""
        return 0.0

    def tagged_spans_s(self, doubts: list[str]) -> list[Times]:
        """Give when its time tags say that the scanner was counting. Without any, its events do.

        Pauses may be known only in the parts that have been read.
        """
        return []

    def ticks_s(self, frame_s: Times) -> Times | None:
        """Give the time that a frame's events really cover, since tags come in steps."""
        return frame_s

    def end_times_s(self) -> np.ndarray:
        """Give the times of up to `PEEK` rows at each end of a list that has no time tags."""
        return np.zeros(0)

    def chunks(self, wanted: Wanted, doubts: list[str]) -> Iterator[EventChunk]:
        """Give the events in chunks of at most about `CHUNK`, with every value checked."""
        raise NotImplementedError

    @classmethod
    def chunks_of_list(
        cls, readers: Sequence[Self], wanted: Wanted, doubts: list[str]
    ) -> Iterator[tuple[int, EventChunk]]:
        """Give the `chunks` of several files, each with its file's number.

        A format whose events may join two files overrides this instead of `chunks`.
        """
        for number, reader in enumerate(readers):
            for chunk in reader.chunks(wanted, doubts):
                yield number, chunk
