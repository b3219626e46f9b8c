"""Writes a made-up list of events of a Siemens mMR."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

_DETECTORS, _VIEWS, _BINS, _PLANES = 504, 252, 344, 4084
_MS_AT_ONCE, _DELAYED_SHARE = 5000, 0.15
_RADIUS_MM = 335
_HEADER = """!INTERFILE:=
!originating system:=2008
%SMS-MI header name space:=PETLINK bin address
%SMS-MI version number:=3.4
!data offset in bytes:=0
name of data file:=list.l
!type of data:=PET
%patient orientation:=HFS
PET data type:=Emission
data format:=CoincidenceList
number of energy windows:=1
number of rings:=64
%number of TOF time bins:=1
%TOF mashing factor:=1
image duration (sec):={seconds}
%total listmode word counts:={words}
%LM event and tag words format (bits):=32
%axial compression:=1
%maximum ring difference:=60
%number of projections:=344
%number of views:=252
%number of segments:=121
%segment table:={{{table}}}
"""


def write_list(
    folder: Path,
    events: float,
    per_ms: int = 400,
    profile: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Path:
    """Give the header of a list whose events fill all views and planes, and avoid the gaps.

    `profile` gives the trues and the scatter at each radial position in mm. The randoms are then
    flat. Without it all events have one Gaussian profile.
    """
    random, milliseconds = np.random.default_rng(0), round(events / per_ms)
    view, signed = np.arange(_VIEWS)[:, None], np.arange(_BINS) - _BINS // 2
    detectors = np.array([view + signed // 2, view - (signed + 1) // 2 + _DETECTORS // 2])
    live, pool = (detectors % 9 > 0).all(axis=0), min(2**22, int(events))

    def drawn(across: np.ndarray) -> np.ndarray:
        weights = (live * across).ravel()
        return random.choice(live.size, pool, p=weights / weights.sum()).astype("<u4")

    if profile:
        across = profile(_RADIUS_MM * np.sin(np.pi * signed / _DETECTORS))
        randoms = _DELAYED_SHARE / (1 - 2 * _DELAYED_SHARE) * across.mean()
        lines, flat = drawn(across + randoms), drawn(np.ones(_BINS))
    else:
        lines = flat = drawn(np.exp(-((signed / 80) ** 2)))
    with (folder / "list.l").open("wb") as stream:
        for start in range(0, milliseconds, _MS_AT_ONCE):
            times = np.arange(start, min(start + _MS_AT_ONCE, milliseconds), dtype="<u4")
            shape = len(times), 1 + per_ms
            chosen = random.integers(pool, size=shape)
            planes = random.integers(_PLANES, size=shape, dtype="<u4") * np.uint32(live.size)
            prompt = random.random(shape, np.float32) > _DELAYED_SHARE
            words = np.where(prompt, lines[chosen] | np.uint32(1 << 30), flat[chosen]) + planes
            words[:, 0] = times | np.uint32(1 << 31)
            words.tofile(stream)
    table = ",".join(str(64 - (segment + 1) // 2) for segment in range(121))
    header, total = folder / "list.l.hdr", milliseconds * (1 + per_ms)
    header.write_text(_HEADER.format(seconds=milliseconds / 1000, words=total, table=table))
    return header
