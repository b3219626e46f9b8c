"""Kernels that take a PETLINK list apart: its words into events, and their addresses into bins."""

from typing import Any, NamedTuple

import numpy as np

from sdprecon.compute.index_kernels import quotient
from sdprecon.compute.jit import kernel

TIME_TAG, TIME_BITS = 0b100, 29


class AddressTables(NamedTuple):
    """For each stored radial bin, view, and plane of each TOF bin, its part of a new flat index."""

    bins: np.ndarray
    views: np.ndarray
    sinograms: np.ndarray


@kernel
def split_words(
    words: np.ndarray, time_s: float, ends: np.ndarray, addresses: np.ndarray, times: np.ndarray
) -> tuple[Any, Any, int, float]:
    """Write the addresses and the times of the delayeds into row 0, and of the prompts into row 1.

    This gives the numbers of both, the number of events whose address is not below `ends` for their
    row, and the time at the end.
    """
    delayeds, prompts, bad = np.int64(0), np.int64(0), 0
    for n in range(len(words)):
        word = np.int64(words[n])
        kind, address = word >> 30, word & (2**30 - 1)
        if word >> TIME_BITS == TIME_TAG:
            time_s = (word & (2**TIME_BITS - 1)) / 1000
        elif kind < 2 and address >= ends[kind]:
            bad += 1
        elif kind < 2:
            # Both are written and one is kept, since a branch on the kind could not be foreseen.
            addresses[0, np.uint64(delayeds)], times[0, np.uint64(delayeds)] = address, time_s
            addresses[1, np.uint64(prompts)], times[1, np.uint64(prompts)] = address, time_s
            delayeds, prompts = delayeds + 1 - kind, prompts + kind
    return delayeds, prompts, bad, time_s


@kernel
def address_keys(addresses: np.ndarray, tables: AddressTables, keys: np.ndarray) -> None:
    """Write the sum of each address's parts. The addresses must lie within the tables."""
    bins, views = len(tables.bins), len(tables.views)
    for n in range(len(keys)):
        address = np.int64(addresses[n])
        row, sinogram = quotient(address, bins), quotient(address, bins * views)
        keys[n] = (
            tables.bins[np.uint64(address - row * bins)]
            + tables.views[np.uint64(row - sinogram * views)]
            + tables.sinograms[np.uint64(sinogram)]
        )
