"""The sinograms that multiply the line integrals, and the lines that they mark as dead."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from sdprecon.datasets.events.sparse_tof import TofList
from sdprecon.datasets.readers.sinograms import ATTENUATION, EFFICIENCIES
from sdprecon.errors import InputError
from sdprecon.evaluation.fit.modelled import sample
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.layout import Layout
from sdprecon.model.measurement import DEAD, TofFactors

_FACTORS = *EFFICIENCIES, *ATTENUATION
_MOST_SURVIVAL = 1.05  # measured transmission through air exceeds 1 a little


class Factors:
    """The multiplying terms, whose product may differ from one TOF bin to the next.

    `terms` are the files and constants, by their keys in `input`; others among them are ignored.
    `computed` are further efficiencies, which broadcast to (views, bins, planes), and `survival` is
    that of a map. Once an attenuation term has been read, `survival_sample` has a sample of it
    for the test of fit.
    """

    def __init__(
        self,
        terms: dict[str, Sinogram],
        computed: list[np.ndarray],
        survival: np.ndarray | None,
        layout: Layout,
    ) -> None:
        self._terms = {key: self._term(key, terms[key]) for key in _FACTORS if key in terms}
        self._computed, self._layout = computed, layout
        self._survival = [] if survival is None else [survival]
        self.survival_sample: np.ndarray | None = None

    def _term(self, key: str, term: Sinogram) -> Sinogram:
        def reciprocals(tof_bin: int) -> np.ndarray:
            values = term.read(tof_bin)
            for view in values:  # a mask is slow, and most views need none
                np.reciprocal(view, out=view, where=True if view.min() > 0 else view > 0)
            return values

        return replace(
            term, read=reciprocals if key.endswith("correction") else term.read, dead=self.dead
        )

    def dead(self) -> np.ndarray:
        """Give the mask of the lines in which some term is 0, in all of its TOF bins."""
        return self._dead

    @cached_property
    def _dead(self) -> np.ndarray:
        dead = np.zeros(self._layout.shape, bool)
        for term in self._terms.values():
            always = np.ones_like(dead)
            for tof_bin in range(term.tof_bins):
                with np.errstate(over="ignore", invalid="ignore"):
                    values = np.abs(term.read(tof_bin))
                # The median is not moved by what stands in another term's dead lines.
                usual = values[:: len(values) // 8 + 1]
                usual = usual[np.isfinite(usual) & (usual > 0)]
                always &= values <= (DEAD * np.median(usual) if usual.size else 0)
            dead |= always
        return dead

    def block(self, tof_bin: int = 0) -> np.ndarray:
        """Give the product in one TOF bin as (views, bins, planes)."""
        return self._product(_FACTORS, [*self._computed, *self._survival], tof_bin)

    def parts(self, calibration: float) -> dict[str, Sinogram]:
        """Give the efficiencies over `calibration`, and any attenuation, to be read on request."""
        parts = {"normalisation": self._mean(EFFICIENCIES, self._computed, calibration)}
        if self._survival or self._terms.keys() & ATTENUATION:
            parts["attenuation_factors"] = self._mean(ATTENUATION, self._survival, 1)
        return parts

    def _mean(self, keys: Iterable[str], computed: list[np.ndarray], divisor: float) -> Sinogram:
        count = max((self._terms[key].tof_bins for key in keys if key in self._terms), default=1)

        def read(_: int) -> np.ndarray:
            total = Sinogram("the factors", partial(self._product, keys, computed), count).summed()
            return np.divide(total, count * divisor, out=total)

        return Sinogram("the factors", read)

    def _product(self, keys: Iterable[str], computed: list[np.ndarray], tof_bin: int) -> np.ndarray:
        product = None
        for key, term in ((key, self._terms[key]) for key in keys if key in self._terms):
            values = term.block(tof_bin % term.tof_bins)
            if key.startswith("attenuation") and values.max() > _MOST_SURVIVAL:
                values[self.dead()] = 0
                if (most := values.max()) > _MOST_SURVIVAL:
                    raise InputError(f"{term.name}: {_out_of_range(key, most)}")
            if key.startswith("attenuation"):
                self.survival_sample = sample(values, self._layout, positive=True)
            with np.errstate(over="ignore", invalid="ignore"):
                product = values if product is None else np.multiply(product, values, out=product)
        product = np.ones(self._layout.shape, np.float32) if product is None else product
        for values in computed:
            product *= values
        return product

    def read(self, sparse: TofList | None) -> tuple[np.ndarray, TofFactors | None]:
        """Give each line's factor. If its TOF bins differ, give their mean, and their own too."""
        first, count = self.block(), max((t.tof_bins for t in self._terms.values()), default=1)
        if sparse is None or all(_same(self.block(k), first) for k in range(1, count)):
            return first, None
        total, each = sparse.sample(Sinogram("the factors", self.block, count), self._layout)
        return total / np.float32(count), TofFactors(each, self.block)


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    # View by view, to keep the temporaries small.
    pairs = zip(first, second, strict=True)
    return all(np.array_equal(a, b) or np.allclose(a, b, 1e-5, 0) for a, b in pairs)


def _out_of_range(key: str, most: float) -> str:
    if key == "attenuation_factors":
        return f"reaches {most:g}, not at most 1; reciprocals go under attenuation_correction"
    return f"falls to {1 / most:g}, not at least 1; reciprocals go under attenuation_factors"
