"""The expected random coincidences, from the noisy delayed counts. See docs/corrections.md."""

from sdprecon.corrections.randoms.singles import randoms_from_singles
from sdprecon.corrections.randoms.smoothing import smooth_delayeds

__all__ = ["randoms_from_singles", "smooth_delayeds"]
