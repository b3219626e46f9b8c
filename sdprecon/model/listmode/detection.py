"""The probability that each pair of crystals detects a decay on its line.

With A a crystal's face, a the line's angle to its normal and L the pair's distance, a pair counts

    A^2 cos(a1) cos(a2) / (2 pi L^2) x its crystals' efficiencies x the survival along its line

times the line integral of decays per mm^3. Nothing is stored for each pair.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdprecon.geometry.crystals import Crystals
from sdprecon.geometry.grid import Grid
from sdprecon.model.listmode import pair_kernels as kernels
from sdprecon.model.listmode.pair_kernels import Modules, Response
from sdprecon.projection.listmode.ray_kernels import Lines
from sdprecon.projection.listmode.ray_projector import NO_TOF, RayProjector

NO_MODULES = Modules(
    np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros((0, 0), np.int64),
    np.zeros((0, 0, 2), np.int32), np.zeros(0, np.float32),
)  # fmt: skip
ACROSS_SINES, TILT_SINES = np.linspace(-1, 1, 33), np.linspace(0, 1, 17)  # a response's nodes
NO_RESPONSE = Response(np.zeros(0, np.int32), np.zeros((0, 2, 2), np.float32))
_MM3_PER_ML = 1000
_BATCH, _SAMPLE = 2**17, 20_000  # pairs


class Pairs(NamedTuple):
    """Some pairs, in groups that each join two columns. Group g is of view `views[g]`.

    The arrays are overwritten by the next pairs that the same walk gives.
    """

    lines: Lines
    efficiencies: np.ndarray
    starts: np.ndarray
    views: np.ndarray


class PairSums(NamedTuple):
    """Some values of pairs, summed at both ends: by crystal, and by node of the response."""

    crystals: np.ndarray
    angles: np.ndarray


@dataclass(frozen=True, eq=False)
class Detection:
    """The factors of all pairs of `crystals`, for an image in decays per ml.

    `efficiencies` is float32, with one for each crystal, and `scale` multiplies every pair. Without
    `geometric`, the tables in `modules` take the place of the solid angle. `attenuation` is a map
    in 1/mm, with its grid. `response` is how real crystals depart from the ideal ones by angle.
    """

    crystals: Crystals
    efficiencies: np.ndarray
    attenuation: tuple[Grid, np.ndarray] | None = None
    scale: float = 1.0
    modules: Modules = NO_MODULES
    geometric: bool = True
    response: Response = NO_RESPONSE

    def lines(self, first: np.ndarray, second: np.ndarray) -> Lines:
        """Return the lines between some crystals, whose numbers are int32 and are not checked."""
        return Lines(self.crystals.centres, first, second, NO_TOF)

    def of(self, lines: Lines, radius_mm: float = math.inf) -> np.ndarray:
        """Return each line's efficiency, without attenuation; 0 if it is not in coincidence."""
        out = np.empty(len(lines.first), np.float32)
        kernels.find_efficiencies(out, lines.first, lines.second, self._detector(radius_mm))
        return out

    def no_sums(self) -> PairSums:
        """Return sums of zero."""
        return PairSums(np.zeros(len(self.crystals)), np.zeros(self.response.values.shape))

    def add_angles(self, sums: np.ndarray, lines: Lines, values: np.ndarray) -> None:
        """Add the lines' float32 values to the `angles` of some `PairSums`."""
        if len(self.response.kinds):
            kernels.add_by_angle(sums, lines.first, lines.second, values, self._detector(math.inf))

    def survival(self, lines: Lines, threads: int = 1) -> np.ndarray | np.float32:
        """Return the probability that both photons escape along each line."""
        if self._map_projector is None:
            return np.float32(1)
        integrals = self._map_projector.integrals(lines._replace(tof_offset_mm=NO_TOF), threads)
        return np.exp(np.negative(integrals, out=integrals), out=integrals)

    @cached_property
    def _map_projector(self) -> RayProjector | None:
        """The projector of the attenuation map, if there is any matter."""
        if self.attenuation is None or not self.attenuation[1].any():
            return None
        grid, values = self.attenuation
        projector = RayProjector(
            grid, self.crystals.centres, 1, grid.radius_mm()[values.any(axis=2)].max()
        )
        projector.put(values)
        return projector

    def stride_for(self, most: float, radius_mm: float = math.inf) -> float:
        """Return the stride at which `pairs` gives about `most` pairs, or 1 if there are fewer."""
        count = len(self.crystals)
        sample = np.random.default_rng(0).integers(count, size=(2, _SAMPLE), dtype=np.int32)
        share = np.count_nonzero(self.of(self.lines(*sample), radius_mm)) / _SAMPLE
        return max(1.0, share * count**2 / 2 / most)

    def pairs(
        self,
        wanted: np.ndarray | None = None,
        stride: float = 1.0,
        radius_mm: float = math.inf,
        columns: range | None = None,
    ) -> Iterator[Pairs]:
        """Walk through the pairs in coincidence whose lines pass within `radius_mm` of the axis.

        `wanted` marks some of a nearby cylinder's views, and `columns` limits the first crystal's
        column. With a `stride` above 1 the pairs are an even sample, and each one's efficiency
        includes that of the pairs that it stands for.
        """
        members, starts = self.crystals.columns
        wanted = np.ones(1, bool) if wanted is None else wanted
        walk = kernels.Walk(members, starts, wanted, stride)
        detector = self._detector(radius_mm)
        room = _BATCH + int(np.diff(starts).max()) ** 2
        columns = columns or range(len(starts) - 1)
        kinds = np.int32, np.int32, np.float32, np.int64, np.int64
        out = kernels.PairList(*(np.empty(room + 1, kind) for kind in kinds))
        out = out._replace(first=out.first[:room])
        a, b = columns.start, columns.start + 1
        while a < columns.stop:
            a, b, groups = kernels.list_pairs(out, detector, walk, a, b, columns.stop)
            count = out.starts[groups]
            lines = self.lines(out.first[:count], out.second[:count])
            yield Pairs(
                lines, out.efficiencies[:count], out.starts[: groups + 1], out.views[:groups]
            )

    def _detector(self, radius_mm: float) -> kernels.Detector:
        crystals = self.crystals
        face = math.prod(crystals.size_mm) ** 2 / (2 * math.pi * _MM3_PER_ML)
        return kernels.Detector(
            crystals.centres, crystals.normals, self.efficiencies, self.modules,
            self.scale * (face if self.geometric else 1.0), self.geometric,
            float(min(radius_mm, crystals.field_radius_mm)), crystals.axial_difference_mm + 1e-3,
            self.response,
        )  # fmt: skip
