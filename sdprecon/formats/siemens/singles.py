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
_MOST_RATE = 1e9
_LEAST_POLL_S = 2.0


class Singles:
    """The readings of a scanner's buckets in the periods `spans_s`, or else in the whole scan."""

    def __init__(self, model: Model, spans_s: Sequence[Times]) -> None:
        assert model.buckets is not None
        self._buckets, self._scanner, self._roll = model.buckets, model.scanner, model.norm_roll
        self._spans_s, self._poll_s = spans_s or [(-math.inf, math.inf)], _LEAST_POLL_S
        crystals = model.scanner.rings * model.scanner.detectors
        self._count = crystals // (model.buckets.rings * model.buckets.detectors)
        self._readings = [np.zeros((3, 0))]  # rows of times, buckets and rates

    def add_header(self, header: Header) -> None:
        """Take the mean rates that a sinogram's header lists."""
        for bucket in range(self._count):
            if header.has(key := f"%bucket singles rate [{bucket + 1}]"):
                if not 0 <= (rate := header.number(key)) < _MOST_RATE:
                    header.refuse(key, f"expected 0 to {_MOST_RATE:g} singles/s, not {rate:g}")
                self._readings.append(np.array([[self._spans_s[0][0]], [bucket], [rate]]))

    def add_list(self, file: ListFile) -> None:
        """Take the tags of a list. Only the words in and near the periods are read."""
        scale = file.header.positive("%singles scale factor", default=self._buckets.tag_scale)
        poll_s = file.header.number("%singles polling interval (sec)", default=0.0)
        self._poll_s = poll_s = min(max(poll_s, _LEAST_POLL_S), 60.0)
        words, time_s = range(file.words), self._spans_s[0][0]
        if file.times_s and math.isfinite(time_s):
            words, (time_s, _) = file.between((time_s - poll_s, self._spans_s[-1][1] + poll_s))
        for tags in file.tags(words):
            kinds, fields = np.divmod(tags, 2**TIME_BITS)
            times_s = np.append(time_s, fields[kinds == TIME_TAG] / 1000)
            chosen, time_s = kinds == _SINGLES_TAG, times_s[-1]
            buckets, rates = np.divmod(fields[chosen], 2**_RATE_BITS)
            readings = times_s[np.cumsum(kinds == TIME_TAG)[chosen]], buckets, rates * scale
            # Lists also have higher numbers, whose meaning is not known.
            self._readings.append(np.compress(buckets < self._count, readings, axis=1))

    def block_rates(self, spans_s: Sequence[Times] = ()) -> np.ndarray | None:
        """Give the mean singles/s in each crystal's block, as (rings, detectors), if any are known.

        `spans_s` may choose a part of the periods. A frame may be shorter than the time between two
        readings, and then takes those beside it. A bucket without any has the mean of the others.
        """
        self._readings = [np.hstack(self._readings)]
        (times_s, numbers, values), edges_s = self._readings[0], np.ravel(spans_s or self._spans_s)
        numbers = numbers.astype(int)
        inside = np.searchsorted(edges_s, times_s, "right") % 2 == 1
        near = (edges_s[0] - self._poll_s <= times_s) & (times_s < edges_s[-1] + self._poll_s)
        taken = np.where(np.isin(numbers, numbers[inside]), inside, near)
        readings = np.bincount(numbers[taken], minlength=self._count)
        sums = np.bincount(numbers[taken], values[taken], self._count)
        if not (known := readings > 0).any():
            return None
        rates = sums / np.maximum(readings, 1)
        rates[~known] = rates[known].mean()
        buckets = self._buckets
        rates = rates.reshape(self._scanner.rings // buckets.rings, -1) / buckets.blocks
        return np.roll(rates.repeat(buckets.rings, 0).repeat(buckets.detectors, 1), self._roll, 1)
