"""Everything that the benchmarks take from sdprecon beyond its public API."""

from sdprecon.formats.images import read_image

__all__ = ["read_image"]
