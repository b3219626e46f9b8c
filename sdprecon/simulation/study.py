"""Makes a phantom's activity change with time, and draws the times of its events."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from sdprecon.corrections.scale import Scale
from sdprecon.errors import InputError, suggestion

REST = "rest"  # the name of all the voxels that no region with a curve holds
_FEWEST_STEPS, _MOST_STEPS = 600, 7200
_FROM_BODY = 0.5  # the share of the singles that comes from outside the field of view, at most


class Kinetics:
    """A phantom as a sum of parts, each of which is one image times one curve.

    A part is the phantom within one of the `regions`, which are flat indices of voxels, scaled to a
    mean of 1. So the region's mean follows its curve in `bq_ml`, which is linear between `times_s`
    and leaves decay out. Where regions overlap, the later curve counts.

    Time passes in steps of about a second, whose borders are `edges_s`.
    """

    def __init__(
        self,
        activity: np.ndarray,
        regions: Mapping[str, np.ndarray],
        times_s: Sequence[float],
        bq_ml: Mapping[str, Sequence[float]],
        half_life_s: float | None,
    ) -> None:
        for name in bq_ml.keys() - {REST, *regions}:
            hint = suggestion(name, regions) or f"; it has {', '.join([*regions, REST][:20])}"
            raise InputError(f"the phantom has no region {name} on this grid{hint}")
        self._activity, self._regions, self.names = activity, regions, list(bq_ml)
        rest = self.names.index(REST) if REST in bq_ml else -1
        self._owner = np.where(activity.ravel() > 0, rest, -1).astype(np.int32)
        for number, name in enumerate(self.names):
            if name != REST:
                self._owner[regions[name]] = number
        steps = min(max(math.ceil(times_s[-1]), _FEWEST_STEPS), _MOST_STEPS)
        self.edges_s = np.union1d(np.linspace(0, times_s[-1], steps + 1).round(9), times_s)
        middles_s = (self.edges_s[1:] + self.edges_s[:-1]) / 2
        self._bq_ml = np.array([np.interp(middles_s, times_s, curve) for curve in bq_ml.values()])
        scale = Scale(half_life_s=half_life_s)
        self._decays = np.array([scale.decays_in(step) for step in self.steps_s])

    @property
    def steps_s(self) -> list[tuple[float, float]]:
        """The start and the end of each step."""
        return list(zip(self.edges_s[:-1].tolist(), self.edges_s[1:].tolist(), strict=True))

    @property
    def seconds(self) -> float:
        """The decays in the whole scan of a source that has 1 Bq at its start."""
        return float(self._decays.sum())

    def _part(self, number: int) -> np.ndarray:
        inside, values = self._owner == number, self._activity.ravel()
        level = values[inside].mean(dtype=np.float64) if inside.any() else 0
        part = inside * (values / np.float32(level) if level else np.float32(1))
        return part.reshape(self._activity.shape)

    def parts(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Give each part that has any activity: its decays per ml, and their share in each step."""
        for number, curve in enumerate(self._bq_ml):
            decays = curve * self._decays
            if decays.any() and (part := self._part(number)).any():
                yield part * np.float32(decays.sum()), decays / decays.sum()

    def true_means(self) -> dict[str, np.ndarray]:
        """Give the Bq/ml of each region in each step, corrected for decay to the start."""
        means = {name: np.zeros(len(self._decays)) for name in self._regions}
        for number, curve in enumerate(self._bq_ml):
            part = self._part(number).ravel()
            for name, voxels in self._regions.items():
                means[name] += part[voxels].mean(dtype=np.float64) * curve
        return means

    def shares_of_randoms(self) -> np.ndarray:
        """Give the share of the randoms in each step, which follows the square of the singles.

        The singles come from the phantom, and from the rest of the dose. That is in the body from
        the moment that any activity arrives, so early frames are mostly randoms, as real ones are.
        """
        seen = np.bincount(self._owner[self._owner >= 0], minlength=len(self.names)) @ self._bq_ml
        singles = (1 - _FROM_BODY) * seen / seen.max() + _FROM_BODY * (np.cumsum(seen) > 0)
        randoms = (singles * self._decays) ** 2 / np.diff(self.edges_s)
        return randoms / randoms.sum()

    def times_s(self, shares: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        """Draw the times of events that have these shares in the steps."""
        steps = np.repeat(np.arange(len(shares)), random.multinomial(count, shares))
        return self.edges_s[steps] + random.random(count) * np.diff(self.edges_s)[steps]
