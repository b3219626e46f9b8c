"""Draws the events of a scan decay by decay, from physics alone. It imports nothing of sdprecon.

A source is a sum of balls and cylinders, each with its own curve of activity. Both photons of a
decay fly to an ideal cylinder of detectors, unless a body of water absorbs one. Nothing scatters.
Lengths are in mm, in the scanner's frame, and times in s from when the activities are stated.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import nibabel
import numpy as np

LIGHT_MM_PER_PS, WATER_PER_MM = 0.299792458, 0.0096
_STEP_S, _BATCH = 0.05, 2**20


@dataclass(frozen=True)
class Shape:
    """A ball, or with a `length` a cylinder along z. `bq_ml` may be a function of the time."""

    radius: float
    length: float | None = None
    centre: tuple[float, float, float] = (0, 0, 0)
    bq_ml: float | Callable = 0.0

    @property
    def ml(self):
        height = self.length or 4 / 3 * self.radius
        return math.pi * self.radius**2 * height / 1000

    def activity(self, times_s):
        """The Bq/ml as it would be without decay."""
        return self.bq_ml(times_s) if callable(self.bq_ml) else np.full_like(times_s, self.bq_ml)

    def moved(self, z):
        return replace(self, centre=(*self.centre[:2], self.centre[2] + z))

    def holds(self, points, margin=0.0):
        """Which of some (3, ...) points lie at least `margin` inside."""
        x, y, z = (axis - middle for axis, middle in zip(points, self.centre, strict=True))
        if self.length is None:
            return x**2 + y**2 + z**2 < (self.radius - margin) ** 2
        return (np.hypot(x, y) < self.radius - margin) & (np.abs(z) < self.length / 2 - margin)

    def points(self, count, random):
        if self.length is None:
            spread = random.normal(size=(3, count))
            spread *= self.radius * np.cbrt(random.random(count)) / np.linalg.norm(spread, axis=0)
        else:
            r, a = self.radius * np.sqrt(random.random(count)), random.uniform(0, 2 * np.pi, count)
            z = self.length * (random.random(count) - 0.5)
            spread = np.array([r * np.cos(a), r * np.sin(a), z])
        return spread + np.array(self.centre)[:, None]

    def chords(self, points, directions):
        """The length within the shape of the line through each point."""
        offsets, axes = points - np.array(self.centre)[:, None], 2 if self.length else 3
        near, far = _crossings(offsets[:axes], directions[:axes], self.radius)
        if self.length:
            ends = (np.array([[-0.5], [0.5]]) * self.length - offsets[2]) / directions[2]
            near, far = np.maximum(near, ends.min(axis=0)), np.minimum(far, ends.max(axis=0))
        return np.maximum(far - near, 0)


def _crossings(points, directions, radius):
    """How far along each line it enters and leaves a circle or a sphere around the origin."""
    a, b = (directions**2).sum(axis=0), (points * directions).sum(axis=0)
    root = np.sqrt(np.maximum(b**2 - a * ((points**2).sum(axis=0) - radius**2), 0))
    return (-b - root) / a, (-b + root) / a


@dataclass(frozen=True)
class Rings:
    """Detector d of a ring is at (R sin a, -R cos a), with a = 2 pi d / detectors.

    Lines count if they pass within `field` of the axis, and join rings up to `most_apart` apart.
    `efficiencies` has the chance of each crystal, ring x detectors + detector, to see a photon.
    """

    detectors: int = 128
    rings: int = 6
    radius: float = 200.0
    pitch: float = 10.0
    field: float = 110.0
    most_apart: int | None = None
    fwhm_ps: float = 400.0
    window_ps: float = 1500.0
    efficiencies: np.ndarray | None = None

    @property
    def bins(self):
        """The odd number of radial bins that covers the field."""
        return 2 * int(math.asin(self.field / self.radius) * self.detectors / math.pi) + 1

    def keys(self):
        """The `scanner` section, without TOF."""
        keys = {"detectors": self.detectors, "radius_mm": self.radius, "bins": self.bins}
        apart = {} if self.most_apart is None else {"max_ring_difference": self.most_apart}
        return keys | {"rings": self.rings, "ring_pitch_mm": self.pitch} | apart

    def centres(self, crystals=None):
        """The (..., 3) places of some crystals, or of all."""
        crystals = np.arange(self.rings * self.detectors) if crystals is None else crystals
        ring, detector = np.divmod(crystals, self.detectors)
        a, z = 2 * np.pi * detector / self.detectors, (ring - (self.rings - 1) / 2) * self.pitch
        return np.stack([self.radius * np.sin(a), -self.radius * np.cos(a), z], axis=-1)

    def crystals(self, points):
        """The crystal at each of some (3, n) points of the cylinder, or a negative number."""
        ring = np.floor(points[2] / self.pitch + self.rings / 2).astype(int)
        detector = np.rint(np.arctan2(points[0], -points[1]) / (2 * np.pi) * self.detectors)
        numbers = ring * self.detectors + detector.astype(int) % self.detectors
        return np.where(ring < self.rings, numbers, -1)

    def accepts(self, ends, random):
        ring, detector = np.divmod(ends, self.detectors)
        across = np.abs(np.abs(detector[0] - detector[1]) - self.detectors // 2)
        kept = (ends >= 0).all(axis=0) & (across <= self.bins // 2)
        kept &= np.abs(ring[0] - ring[1]) <= (self.most_apart or self.rings)
        if self.efficiencies is not None:
            kept &= random.random(len(kept)) < self.efficiencies.take(ends, mode="clip").prod(0)
        return kept


class Events(NamedTuple):
    """The (2, n) crystals, t2 - t1 and the time of each event, in the order of time."""

    ends: np.ndarray
    tof_ps: np.ndarray
    time_s: np.ndarray

    def rows(self):
        """As the columns crystal1, crystal2, tof_ps and time_s."""
        return np.column_stack([*self.ends, self.tof_ps, self.time_s])

    def chosen(self, which):
        return Events(*(part[..., which] for part in self))

    def later(self, seconds):
        return self._replace(time_s=self.time_s + seconds)


def _joined(parts):
    events = Events(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))
    return events.chosen(np.argsort(events.time_s, kind="stable"))


def scan(shapes, rings, spans_s, *, half_life_s=math.inf, water=None, randoms=0.0, seed=0):
    """The prompts and the delayeds of the periods `spans_s`, if every decay gives a positron.

    `randoms` is their share of all the prompts, at a rate that follows the square of the trues'. It
    may also be a function that gives the randoms per second at some times.
    """
    random = np.random.default_rng(seed)
    steps = [np.linspace(a, b, math.ceil((b - a) / _STEP_S) + 1) for a, b in spans_s]
    starts, widths = np.hstack([s[:-1] for s in steps]), np.hstack([np.diff(s) for s in steps])
    middles = starts + widths / 2

    def times(expected):
        step = np.repeat(np.arange(len(starts)), random.poisson(expected))
        return starts[step] + widths[step] * random.random(len(step))

    # No steeper line joins two crystals in coincidence, so the other directions are not drawn.
    rise = min((rings.most_apart or rings.rings) + 1, rings.rings) * rings.pitch
    steepest = rise / math.hypot(rise, 2 * math.sqrt(rings.radius**2 - rings.field**2))
    trues, total = [], 0
    for shape in shapes:
        bq = shape.ml * shape.activity(middles) * 0.5 ** (middles / half_life_s)
        total, time_s = total + bq, times(bq * widths * steepest)
        for part in np.array_split(time_s, len(time_s) // _BATCH + 1):
            trues.append(_detected(shape, rings, water, steepest, part, random))
    if callable(randoms):
        expected = randoms(middles) * widths
    else:
        count = sum(len(each.time_s) for each in trues) * randoms / (1 - randoms)
        expected = count * total**2 * widths / (total**2 @ widths)
    by_chance = [_by_chance(rings, times(expected), random) for _ in range(2)]
    return _joined([*trues, by_chance[0]]), _joined(by_chance[1:])


def _detected(shape, rings, water, steepest, time_s, random):
    points, count = shape.points(len(time_s), random), len(time_s)
    rise, turn = random.uniform(-steepest, steepest, count), random.uniform(0, 2 * np.pi, count)
    flat = np.sqrt(1 - rise**2)
    directions = np.array([flat * np.cos(turn), flat * np.sin(turn), rise])
    back, forth = _crossings(points[:2], directions[:2], rings.radius)
    ends = np.array([rings.crystals(points + flight * directions) for flight in (forth, back)])
    kept = rings.accepts(ends, random)
    if water:
        chords = water.chords(points[:, kept], directions[:, kept])
        kept[kept] = random.random(len(chords)) < np.exp(-WATER_PER_MM * chords)
    events = Events(ends, (-back - forth) / LIGHT_MM_PER_PS, time_s).chosen(kept)
    errors = random.normal(0, rings.fwhm_ps / 2.355, len(events.time_s))
    return events._replace(tof_ps=events.tof_ps + errors)


def _by_chance(rings, time_s, random):
    ends = np.zeros((2, 0), int)
    while ends.shape[1] < len(time_s):
        drawn = random.integers(rings.rings * rings.detectors, size=(2, _BATCH // 8))
        ends = np.hstack([ends, drawn[:, rings.accepts(drawn, random)]])
    tof_ps = random.uniform(-rings.window_ps, rings.window_ps, len(time_s))
    return Events(ends[:, : len(time_s)], tof_ps, time_s)


def mean_bq_ml(shape, spans_s, half_life_s=math.inf):
    """What a frame should read when it is corrected for decay to time 0."""
    times_s = np.hstack([np.arange(a + _STEP_S / 20, b, _STEP_S / 10) for a, b in spans_s])
    return np.average(shape.activity(times_s), weights=0.5 ** (times_s / half_life_s))


def scanner_points(shape, affine):
    """The (3, x, y, z) voxel centres of an image of a patient who lies head first and supine."""
    indices = np.indices(shape[:3])
    return -(np.tensordot(affine[:3, :3], indices, 1) + affine[:3, 3, None, None, None])


def write_image(path, shapes, values, voxel_mm=4.0):
    """Write the sum of some shapes, each with its value, as a NIfTI file that holds them all."""
    reach = [
        np.add(np.abs(s.centre), [s.radius, s.radius, s.length / 2 if s.length else s.radius])
        for s in shapes
    ]
    size = 2 * np.ceil(np.max(reach, axis=0) / voxel_mm).astype(int) + 2
    affine = np.diag([voxel_mm] * 3 + [1.0])
    affine[:3, 3] = -(size - 1) / 2 * voxel_mm
    points, data = scanner_points(size, affine), np.zeros(size, np.float32)
    for shift in (np.indices((3, 3, 3)).reshape(3, -1).T - 1) * voxel_mm / 3:
        for shape, value in zip(shapes, values, strict=True):
            data += value / 27 * shape.holds(points + shift[:, None, None, None])
    image = nibabel.Nifti1Image(data, affine)
    image.header.set_xyzt_units("mm")
    nibabel.save(image, path)
    return str(path)
