"""The terms of a ring scanner, each of which is a sinogram.

With F the product of the multiplying terms, in which `*_correction` terms enter as reciprocals,

    factors = F / calibration
    background = F x additive + input.background + randoms + scatter.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sdprecon.compute.threads import submit
from sdprecon.config.array_source import ArraySource
from sdprecon.config.data import MeasuredInput
from sdprecon.config.scanner import ScannerSection
from sdprecon.corrections.components import live_shares, paired_shares
from sdprecon.corrections.detector.rings import ring_crystals
from sdprecon.corrections.normalisation import geometric_efficiencies
from sdprecon.corrections.randoms import randoms_from_singles, smooth_delayeds
from sdprecon.corrections.scale import Scale, Times
from sdprecon.datasets.events.counting import Counted
from sdprecon.datasets.events.sparse_tof import Binned, TofList, sparse_counts
from sdprecon.datasets.readers import open_reader
from sdprecon.datasets.readers.base import Geometry, Reader
from sdprecon.datasets.readers.siemens import SiemensNorm
from sdprecon.datasets.readers.sinograms import ATTENUATION, BACKGROUNDS, EFFICIENCIES
from sdprecon.datasets.terms.base import Attenuation, Efficiencies, Fused
from sdprecon.datasets.terms.factors import Factors
from sdprecon.errors import naming
from sdprecon.evaluation.fit.modelled import sample
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.detectors import has_own_bins
from sdprecon.model.lazy import SparseSinogram, Values
from sdprecon.model.measurement import (
    DEAD,
    Measurement,
    TofCounts,
    TofFactors,
    with_scaled_factors,
)
from sdprecon.system.progress import progress_bar
from sdprecon.system.resources import require_memory

_COUNTED_AS = {"additive": "background", "delayeds": "randoms"}
_RIPPLE = 0.01  # in more than this share of the bins, and less than this share of the counts


class SinogramTerms:
    """The sinograms that `input` names, whose shapes are checked now and whose values later.

    `readers` are those that are open already, and `arrays` any terms in memory, by their keys.
    """

    def __init__(
        self,
        input: MeasuredInput,
        scanner: ScannerSection,
        geometry: Geometry,
        readers: list[Reader],
        arrays: dict[str, Sinogram],
        threads: int,
    ) -> None:
        self._geometry, self._threads, layout = geometry, threads, geometry.layout
        self._may_ripple, opened = readers[0].voxel_units, {each.key for each in readers}
        self._data = [each for each in readers if each.key in ("counts", "events")]
        self._norms = [r for r in readers if isinstance(r, SiemensNorm) and r.key not in arrays]
        others = [
            open_reader(key, source)
            for key in (*EFFICIENCIES, *ATTENUATION, *BACKGROUNDS)
            if key not in opened and isinstance(source := getattr(input, key), ArraySource)
        ]
        self._terms: dict[str, Sinogram] = {}
        for reader in (*readers, *others):
            self._terms |= reader.sinograms(layout, input, threads)
        self._terms |= arrays
        self._ahead: dict[str, Sinogram] = {}
        require_memory(16 * math.prod(layout.shape), f"a sinogram of shape {layout.shape}")
        self.files = tuple(file for term in self._terms.values() for file in term.files)

        # A bin that lies partly in gaps keeps its live share, which given efficiencies include.
        self._ideal = live_shares(geometry.gaps, layout) if geometry.gaps else []
        self.efficiencies: Efficiencies = "none"
        if arrays or self._terms.keys() & EFFICIENCIES:
            self.efficiencies = "measured" if any(r.is_calibrated for r in readers) else "given"
        if input.normalisation == "geometric" or (layout.depth and self.efficiencies == "none"):
            with naming("input.normalisation"):
                self._ideal.insert(0, geometric_efficiencies(layout))
            self.efficiencies = "depth" if layout.depth else "geometric"
        elif self.efficiencies != "none":
            self._ideal = [np.ceil(share) for share in self._ideal]
        if least := scanner.min_sector_difference:
            with naming("scanner.min_sector_difference"):
                sectors = scanner.grouped(ring_crystals(layout)).sector_numbers()[1]
            shares = paired_shares(sectors, least, layout)
            self._ideal.append(np.ceil(shares) if self.efficiencies == "given" else shares)

    def fused(
        self,
        counted: Counted,
        scale: Scale,
        attenuation: Attenuation | None,
        keep_terms: bool,
        doubts: list[str],
    ) -> Fused:
        layout, terms = self._geometry.layout, self._terms | self._ahead | self._delayeds(counted)
        self._ahead = {}
        for norm in self._norms:  # its dead time differs from frame to frame
            live = norm.in_frame(self._data, counted.spans_s, layout, self._threads, doubts)
            terms[norm.key] = live
        computed = [] if scale.lines_per_bin is None else [scale.lines_per_bin]
        computed += self._ideal
        computed += [np.array(scale.seconds, np.float32)] if scale.is_rate else []
        product = Factors(terms, computed, attenuation and attenuation.survival, layout)
        terms = {key: replace(term, dead=product.dead) for key, term in terms.items()}
        counts, sparse = counted.prompts or self._counts(terms["counts"], doubts)
        factors = product.read(sparse)
        apart: dict[str, np.ndarray] | None = {} if keep_terms else None
        delayeds = self._few_delayeds(counted) if apart is None else None
        if delayeds is not None and isinstance(counts, SparseSinogram):
            (background, tof), scatter = self._lazy_background(delayeds, factors, sparse), None
        else:
            background, tof, scatter = self._background(terms, factors, sparse, apart, doubts)
        data = Measurement(layout, counts, factors[0], background, tof)
        if scale.calibration != 1:
            data = with_scaled_factors(data, scale.calibration, self._threads)
        parts = product.parts(scale.calibration)
        parts |= {name: Sinogram.held(name, values) for name, values in (apart or {}).items()}
        return Fused(data, parts, "delayeds" in terms, product.survival_sample, scatter)

    def live_shares(self, frames_s: Sequence[Sequence[Times]]) -> list[float]:
        """Give what dead time leaves of each frame, over what it leaves of them all."""
        shares = (norm.live_shares(self._data, frames_s) for norm in self._norms)
        return next(shares, [1.0] * len(frames_s))

    def read_ahead(self) -> None:
        """Start reading the first multiplying and adding files, while `fused` is still to come."""
        norms = {norm.key for norm in self._norms}
        for keys in (EFFICIENCIES, BACKGROUNDS):
            key = next((key for key in keys if key in self._terms and key not in norms), None)
            if key and self._terms[key].files and self._terms[key].tof_bins == 1:
                self._ahead[key] = _started(self._terms[key], self._threads)

    def _delayeds(self, counted: Counted) -> dict[str, Sinogram]:
        if counted.delayeds is None:
            return {}
        counts, share = counted.delayeds.counts, self._share_of_window(counted)
        return {"delayeds": Sinogram("delayeds", lambda _: counts * share)}

    def _share_of_window(self, counted: Counted) -> np.float32:
        """Randoms fill the coincidence window evenly, and the TOF bins may cover only a part."""
        tof = self._geometry.layout.tof
        if tof and counted.window_ps > tof.bins * tof.bin_ps / 2:
            return np.float32(tof.bins * tof.bin_ps / 2 / counted.window_ps)
        return np.float32(1)

    def _few_delayeds(self, counted: Counted) -> SparseSinogram | None:
        """The delayeds, if they are a short list and all of the background comes from them."""
        counts = counted.delayeds and counted.delayeds.counts
        if not isinstance(counts, SparseSinogram) or self._terms.keys() & BACKGROUNDS:
            return None
        return counts.with_values(counts.values * self._share_of_window(counted))

    def _lazy_background(
        self,
        delayeds: SparseSinogram,
        factors: tuple[np.ndarray, TofFactors | None],
        sparse: TofList | None,
    ) -> tuple[Values, TofCounts | None]:
        """What `_background` gives, but without holding a sinogram if that can be avoided."""
        layout, randoms = self._geometry.layout, self._randoms(delayeds, factors[0])
        if not (sparse and layout.tof):
            return randoms, None
        each = sparse.of_lines(randoms, layout.tof.bins)
        return randoms, TofCounts(sparse.bins(layout), sparse.counts, each, factors[1])

    def _counts(self, counts: Sinogram, doubts: list[str]) -> Binned:
        """Rebinning leaves faint, widespread negative values. Any other negative one is refused."""
        if self._geometry.layout.tof:
            return sparse_counts(counts, self._geometry.layout)

        def without_ripple(tof_bin: int) -> np.ndarray:
            values = counts.read(tof_bin)
            if self._may_ripple and values.min() < 0:
                below = values[values < 0]
                faint = -below.sum() < _RIPPLE * values.sum() and (below != np.rint(below)).any()
                if faint and below.size > _RIPPLE * values.size:
                    doubts.append(
                        f"{below.size:,} bins are slightly negative "
                        f"({-below.sum() / values.sum():.2%} of the counts), and are taken as 0"
                    )
                    np.maximum(values, 0, out=values)
            return values

        return Binned(replace(counts, read=without_ripple).block())

    def _background(
        self,
        terms: dict[str, Sinogram],
        factors: tuple[np.ndarray, TofFactors | None],
        sparse: TofList | None,
        apart: dict[str, np.ndarray] | None,
        doubts: list[str],
    ) -> tuple[np.ndarray, TofCounts | None, np.ndarray | None]:
        """The sum over TOF bins, the TOF bins with counts, and a sample of any scatter.

        `apart` receives the parts.
        """
        scatter = None
        layout, (shared, by_tof_bin), total = self._geometry.layout, factors, None
        each = np.zeros(0 if sparse is None else len(sparse.line), np.float32)
        for key in (key for key in BACKGROUNDS if key in terms):
            term, inside = terms[key], key == "additive"
            if (
                layout.tof
                and term.tof_bins == 1
                and term.files
                and _COUNTED_AS.get(key, key) != "randoms"
            ):
                doubts.append(f"{key} has no TOF axis, and is spread evenly over the TOF bins")
            if key == "delayeds":
                term = Sinogram(term.name, partial(self._all_randoms, term, shared))
            elif inside and by_tof_bin and layout.tof:
                term, inside = _multiplied(term, by_tof_bin, layout.tof.bins), False
            if sparse is None:
                values = term.block()
            else:
                values, sampled = sparse.sample(term, layout)
                sampled = sampled * sparse.of_lines(shared) if inside else sampled
                each = sampled if total is None else np.add(each, sampled, out=each)
            if inside:
                values *= shared
            if key == "scatter" and values.any():
                scatter = sample(values, layout)
            if apart is not None:
                name = _COUNTED_AS.get(key, key)
                apart[name] = values + apart.get(name, 0)
            total = values if total is None else np.add(total, values, out=total)
        tof = TofCounts(sparse.bins(layout), sparse.counts, each, by_tof_bin) if sparse else None
        return np.zeros(layout.shape, np.float32) if total is None else total, tof, scatter

    def _all_randoms(self, delayeds: Sinogram, factors: np.ndarray, _: int) -> np.ndarray:
        return np.asarray(self._randoms(delayeds.summed(), factors))

    def _randoms(self, delayeds: Values, factors: np.ndarray) -> Values:
        live, geometry = factors > DEAD * factors.max(), self._geometry
        with progress_bar("randoms", None):
            if not has_own_bins(geometry.layout):
                return smooth_delayeds(np.asarray(delayeds), live)
            return randoms_from_singles(
                delayeds, live, geometry.layout, self._threads, geometry.gaps
            )


def _started(term: Sinogram, threads: int) -> Sinogram:
    """The same term, whose first reading has begun on another thread."""
    with np.errstate(over="ignore", invalid="ignore"):  # as in `Sinogram.block`
        ahead = [submit(threads, partial(term.read, 0))]
    return replace(term, read=lambda k: ahead.pop()() if ahead else term.read(k))


def _multiplied(term: Sinogram, factors: TofFactors, tof_bins: int) -> Sinogram:
    def read(tof_bin: int) -> np.ndarray:
        share = np.float32(term.tof_bins / tof_bins)
        return term.block(tof_bin % term.tof_bins) * share * factors.block(tof_bin)

    return replace(term, read=read, tof_bins=tof_bins)
