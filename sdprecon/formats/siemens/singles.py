"""Reads the rates of singles that a list or a sinogram's header gives for each bucket of blocks.

In a list they are tags, which come every few seconds: the bits 101, then 10 bits for the bucket and
19 for the rate.
"""

import math
from collections.abc import Sequence

import numpy as np

from sdprecon.corrections.scale import Times
from sdprecon.formats.interfile.header import Header
from sdprecon.formats.siemens.listmode import ListFile
from sdprecon.formats.siemens.models import Model
from sdprecon.formats.siemens.word_kernels import TIME_BITS, TIME_TAG

_SINGLES_TAG, _RATE_BITS = 0b101, 19
_PIECE_WORDS = 2**18
_MOST_RATE = 1e9


class Singles:
    """The readings of a scanner's buckets in the periods `spans_s`, or else in the whole scan."""

    def __init__(self, model: Model, spans_s: Sequence[Times]) -> None:
        assert model.buckets is not None
        self._buckets, self._scanner, self._roll = model.buckets, model.scanner, model.norm_roll
        self._edges_s = np.ravel(spans_s or (-math.inf, math.inf))
        crystals = model.scanner.rings * model.scanner.detectors
        self._count = crystals // (model.buckets.rings * model.buckets.detectors)
        # Row 1 has the readings within the periods, and row 0 those just outside.
        self._readings, self._sums = np.zeros((2, 2, self._count))

    def add_header(self, header: Header) -> None:
        """Take the mean rates that a sinogram's header lists."""
        for bucket in range(self._count):
            if header.has(key := f"%bucket singles rate [{bucket + 1}]"):
                if not 0 <= (rate := header.number(key)) < _MOST_RATE:
                    header.refuse(key, f"expected 0 to {_MOST_RATE:g} singles/s, not {rate:g}")
                self._readings[1, bucket] += 1
                self._sums[1, bucket] += rate

    def add_list(self, file: ListFile) -> None:
        """Take the tags of a list. Only the words in and near the periods are read."""
        scale = file.header.positive("%singles scale factor", default=self._buckets.tag_scale)
        poll_s = file.header.number("%singles polling interval (sec)", default=0.0)
        poll_s = min(max(poll_s, 2.0), 60.0)
        words, time_s = range(file.words), self._edges_s[0]
        if file.times_s and math.isfinite(time_s):
            words, (time_s, _) = file.between((time_s - poll_s, self._edges_s[-1] + poll_s))
        for start in words[::_PIECE_WORDS]:
            piece = file.read(start, min(start + _PIECE_WORDS, words.stop))
            tags = piece[piece >= TIME_TAG << TIME_BITS]
            kinds, fields = np.divmod(tags, 2**TIME_BITS)
            times_s = np.append(time_s, fields[kinds == TIME_TAG] / 1000)
            chosen, time_s = kinds == _SINGLES_TAG, times_s[-1]
            buckets, rates = np.divmod(fields[chosen], 2**_RATE_BITS)
            self._add(times_s[np.cumsum(kinds == TIME_TAG)[chosen]], buckets, rates * scale)

    def _add(self, times_s: np.ndarray, buckets: np.ndarray, rates: np.ndarray) -> None:
        real = buckets < self._count  # lists also have higher numbers, whose meaning is not known
        places = np.searchsorted(self._edges_s, times_s[real], "right") % 2, buckets[real]
        np.add.at(self._readings, places, 1)
        np.add.at(self._sums, places, rates[real])

    def block_rates(self) -> np.ndarray | None:
        """Give the mean singles/s in each crystal's block, as (rings, detectors), if any are known.

        A frame may be shorter than the time between two readings, and then takes those beside it.
        A bucket without any has the mean of the others.
        """
        row = (self._readings[1] > 0).astype(int), np.arange(self._count)
        readings, sums = self._readings[row], self._sums[row]
        if not (known := readings > 0).any():
            return None
        rates = sums / np.maximum(readings, 1)
        rates[~known] = rates[known].mean()
        buckets = self._buckets
        rates = rates.reshape(self._scanner.rings // buckets.rings, -1) / buckets.blocks
        return np.roll(rates.repeat(buckets.rings, 0).repeat(buckets.detectors, 1), self._roll, 1)
