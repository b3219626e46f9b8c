"""Notices raw numbers that are described with the wrong type or byte order.

Such a file has the right size, so only its values can give it away. A description is doubted only
if it makes the values absurd and another makes them ordinary, so unusual data is still read.
"""

from pathlib import Path

import numpy as np

_PIECES, _PIECE_VALUES = 128, 512  # the sample is this many runs of this many neighbours
_FEWEST_FILLED = 4  # fewer values than this may be left by rounding in an array of zeros
_VARIED = 16  # fewer distinct values than this may look ordinary in another type by chance


def sample_of(values: np.ndarray) -> np.ndarray:
    """Give at most 65,536 values of a flat array, in runs that are spread evenly over it.

    Every run begins at a multiple of 8, so the sample can be viewed as a wider type.
    """
    if values.size <= _PIECES * _PIECE_VALUES:
        return np.array(values)
    starts = np.linspace(0, values.size - _PIECE_VALUES, _PIECES).astype(np.int64) // 8 * 8
    return np.concatenate([values[start : start + _PIECE_VALUES] for start in starts])


def sample_of_file(path: Path, dtype: np.dtype, offset: int, count: int) -> np.ndarray:
    """Give `sample_of` the `count` numbers that begin `offset` bytes into a file."""
    return sample_of(np.memmap(path, dtype, "r", offset, (count,)))


def likelier_type(sample: np.ndarray) -> np.dtype | None:
    """Give the type of the same width that the sample's bytes seem to have, if it is not their own.

    This finds integers read as floats, floats read as integers, and either in the wrong byte order.
    """
    own, width = sample.dtype, sample.dtype.itemsize
    if width not in (2, 4, 8) or np.count_nonzero(sample) < _FEWEST_FILLED:
        return None
    # Each value counts once, so that one filler in many dead bins decides nothing.
    values = np.unique(sample[sample != 0].view(f"u{width}")).view(own)
    if width == 2:
        return own.newbyteorder() if own.kind != "f" and _swapped_shorts(values) else None
    if own.kind != "f" and _swapped_whole_floats(values):
        return np.dtype(f"{own.str[0]}f{width}").newbyteorder()
    if not _absurd(values):
        return None
    whole = "u" if own.kind == "u" else "i"
    others = [np.dtype(f"{order}{kind}{width}") for kind in (whole, "f") for order in "<>"]
    fitting = [other for other in others if other != own and _ordinary(values.view(other))]
    return min(fitting, key=lambda other: np.abs(_decades(values.view(other))).mean(), default=None)


def likelier_width(sample: np.ndarray) -> str | None:
    """Give "wider" or "narrower" if the sample's bytes seem to be numbers of another width.

    This is for a part of a file, where the file's size cannot confirm the width.
    """
    own, sample = sample.dtype, sample[: sample.size // 8 * 8]
    if np.count_nonzero(sample) < _VARIED:
        return None
    # A small number fills only one half of a wide type.
    if not sample[0::2].any() or not sample[1::2].any():
        return "wider"
    if own.kind == "f":
        return None
    for width in (width for width in (4, 8) if width > own.itemsize):
        floats = np.unique(sample.view(f"{own.str[0].replace('|', '<')}f{width}"))
        if floats.size >= _VARIED and _ordinary(floats[floats != 0]):
            return "wider"
    if own.itemsize >= 4:
        halves = sample.view(f"{own.str[0]}u{own.itemsize // 2}")
        small = halves.max() < 2 ** (4 * own.itemsize - 4)
        if small and halves[0::2].any() and halves[1::2].any():
            return "narrower"
    return None


def value_range(sample: np.ndarray) -> str:
    """Describe the sizes of the values that are not 0, as in "1.4e-45 to 2e-43"."""
    with np.errstate(invalid="ignore"):
        sizes = np.abs(sample[np.isfinite(sample) & (sample != 0)].astype(float))
    return f"{sizes.min():.3g} to {sizes.max():.3g}" if sizes.size else "nan"


def _decades(values: np.ndarray) -> np.ndarray:
    """The base 10 logarithm of each value's size, with 99 for nan and infinity."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.log10(np.abs(values.astype(float))), nan=99, posinf=99, neginf=-99)


def _absurd(values: np.ndarray) -> bool:
    decades = _decades(values)
    if values.dtype.kind != "f":
        return bool(np.mean(decades > 7.2) > 0.25)  # 1 with its bytes reversed is 10^7.22
    strange = (np.abs(decades) > 12) & np.isfinite(values)
    return bool(decades.max() < -30 or (values.size >= _VARIED and strange.mean() > 0.25))


def _ordinary(values: np.ndarray) -> bool:
    decades = _decades(values)
    if values.dtype.kind != "f":
        return bool(decades.max() < 7.2 and np.median(decades) < 5.5 and values.min() >= 0)
    return bool(np.mean((decades > -10) & (decades < 10) & (values > 0)) > 0.75)


def _swapped_whole_floats(values: np.ndarray) -> bool:
    """Counts that are stored as floats become modest integers when their bytes are reversed."""
    floats = values.byteswap().view(f"{values.dtype.str[0]}f{values.dtype.itemsize}")
    with np.errstate(invalid="ignore"):
        whole = ((floats >= 1) & (floats < 1e7) & (floats == np.rint(floats))).all()
    # The integers from 64 to 74 alone pass for such floats.
    return bool(whole and values.max() > 255 and (values.size > 1 or floats[0] == 1))


def _swapped_shorts(values: np.ndarray) -> bool:
    """Any 16-bit value is a possible count, but true counts are small and lie close together."""
    unsigned = values.view(f"{values.dtype.str[0]}u2")
    own, swapped = unsigned.astype(int), unsigned.byteswap().astype(int)
    if values.size == 1:
        return bool(swapped[0] == 1)
    return bool(4 * swapped.max() < own.max() and np.ptp(swapped) < 8 * values.size)
