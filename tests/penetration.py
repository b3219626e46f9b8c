"""Point sources among deep crystals, by following photons, and the measures of their images."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates

MU_PER_MM, COMPTON_PER_MM = 0.083, 0.053
DEPTH_MM, FRONT_MM, PITCH_MM, RINGS, RING_MM = 20.0, 70.0, 3.0, 8, 8.0
HEAD_ON_MM = np.average(d := np.linspace(0, DEPTH_MM, 2001), weights=np.exp(-MU_PER_MM * d))


def scattered(directions, energies, random):
    """The new directions and energies, by rejection from the formula of Klein and Nishina."""
    cosines, waiting = np.empty(len(energies)), np.arange(len(energies))
    while len(waiting):
        cosines[waiting] = tried = random.uniform(-1, 1, len(waiting))
        kept = 1 / (1 + energies[waiting] * (1 - tried))
        waiting = waiting[
            2 * random.random(len(waiting)) > kept**3 + kept - kept**2 * (1 - tried**2)
        ]
    sideways = np.cross(directions, random.normal(size=directions.shape))
    sideways *= (np.sqrt(1 - cosines**2) / np.linalg.norm(sideways, axis=1))[:, None]
    return cosines[:, None] * directions + sideways, energies / (1 + energies * (1 - cosines))


@dataclass(frozen=True)
class Detector:
    """Flat `sides` of so many crystals `across`, or without sides a ring of so many."""

    sides: int
    across: int

    @property
    def section(self):
        """The config's `scanner`."""
        if not self.sides:
            return {
                "detectors": self.across,
                "radius_mm": float(FRONT_MM + HEAD_ON_MM),
                "bins": 2 * (self.across * 3 // 10) + 1,
                "rings": RINGS,
                "ring_pitch_mm": RING_MM,
                "crystal_depth_mm": DEPTH_MM,
            }
        middle_mm = FRONT_MM + DEPTH_MM / 2
        return {
            "polygon": {
                "sides": self.sides,
                "radius_mm": middle_mm,
                "crystals": [self.across, RINGS],
            },
            "crystal_mm": [PITCH_MM, RING_MM],
            "crystal_depth_mm": DEPTH_MM,
        }

    def recorded(self, points):
        """Whether each point is in a crystal, and where on its normal it is recorded."""
        flat = points[:, 0] + 1j * points[:, 1]
        turns = np.angle(flat)
        if self.sides:
            turns = np.round(turns * self.sides / (2 * np.pi)) * 2 * np.pi / self.sides
        local = flat * np.exp(-1j * turns)
        inside = (np.abs(local.real - FRONT_MM - DEPTH_MM / 2) < DEPTH_MM / 2) & (
            np.abs(local.imag) < self.across * PITCH_MM / 2
        )
        flat = (FRONT_MM + HEAD_ON_MM + 1j * local.imag) * np.exp(1j * turns)
        inside &= np.abs(points[:, 2]) < RINGS * RING_MM / 2
        return inside, np.column_stack([flat.real, flat.imag, points[:, 2]])

    def follow(self, origin, directions, random):
        """Where the centroid of each photon's energy is recorded, or NaN if too little is left.

        A collision outside the crystals has no effect.
        """
        count, directions = len(directions), directions.copy()
        places, energies = np.full((count, 3), origin, float), np.ones(count)  # of 511 keV
        moments, flying = np.zeros((count, 3)), np.arange(count)
        while len(flying):
            compton = COMPTON_PER_MM * energies[flying] ** -0.38
            total = compton + (MU_PER_MM - COMPTON_PER_MM) * energies[flying] ** -2.6
            places[flying] += random.exponential(1 / total)[:, None] * directions[flying]
            inside = self.recorded(places[flying])[0]
            hit, scatters = flying[inside], random.random(inside.sum()) < (compton / total)[inside]
            directions[hit], left = scattered(directions[hit], energies[hit], random)
            left *= scatters & (left > 0.25)  # a softer photon gets no further than a millimetre
            moments[hit] += (energies[hit] - left)[:, None] * places[hit]
            energies[hit] = left
            flying = flying[(energies[flying] > 0) & (np.abs(places[flying]).max(axis=1) < 120)]
        inside, found = self.recorded(moments / np.maximum(1 - energies, 1e-9)[:, None])
        return np.where((inside & (energies < 1 - 425 / 511))[:, None], found, np.nan)

    def lines(self, origin, decays, seed=0):
        """Rows of x1 to z2. Decays whose photons are too steep to be caught are not counted."""
        random = np.random.default_rng(seed)
        turns, sines = random.uniform(0, 2 * np.pi, decays), random.uniform(-0.4, 0.4, decays)
        flat = np.sqrt(1 - sines**2) * np.exp(1j * turns)
        directions = np.column_stack([flat.real, flat.imag, sines])
        first = self.follow(origin, directions, random)
        caught = np.isfinite(first[:, 0])
        rows = np.hstack([first[caught], self.follow(origin, -directions[caught], random)])
        return rows[np.isfinite(rows).all(axis=1)]


RING, POLYGON, PANELS = Detector(0, 168), Detector(10, 15), Detector(2, 50)


class PointImage(NamedTuple):
    """In mm: the centroid's distance from the true place, its outward part, and the FWHM."""

    error: float
    outwards: float
    radial: float
    tangential: float


def point_image(image, place_mm, reach_mm=10.0):
    """Measure a point that lies at `place_mm` in the scanner's frame, for a patient in HFS.

    As in NEMA NU 2, a profile is summed over the other two directions.
    """
    turn = np.arctan2(place_mm[1], place_mm[0])
    axes = np.array([[np.cos(turn), np.sin(turn), 0], [-np.sin(turn), np.cos(turn), 0], [0, 0, 1]])
    steps = np.linspace(-reach_mm, reach_mm, 81)
    ras = -(place_mm + np.stack(np.meshgrid(steps, steps, steps, indexing="ij"), axis=-1) @ axes)
    voxels = (ras - image.affine[:3, 3]) @ np.linalg.inv(image.affine[:3, :3]).T
    cube = map_coordinates(image.data, np.moveaxis(voxels, -1, 0), float, order=1)
    profiles = cube.sum(axis=(1, 2)), cube.sum(axis=(0, 2)), cube.sum(axis=(0, 1))
    centroid = [np.average(steps, weights=profile) for profile in profiles]
    fine = np.linspace(-reach_mm, reach_mm, 2001)
    radial, tangential = (
        float(np.ptp(fine[np.interp(fine, steps, p) >= p.max() / 2])) for p in profiles[:2]
    )
    return PointImage(float(np.linalg.norm(centroid)), float(centroid[0]), radial, tangential)


def gate_scanner(folder, tof):
    """The `scanner` of GATE's scans, from the geometric centres of its crystals."""
    scanner = {"crystals": str(folder / "crystals.npy"), "crystal_mm": [3.9, 3.9]}
    return scanner | {"crystal_depth_mm": 20} | ({"tof": {"fwhm_ps": 300}} if tof else {})


def gate_points(folder, into, tof):
    """Write the events of GATE's eight points, and give their scan's sections and their places."""
    with np.load(folder / "points.npz") as stored:
        np.save(into / "points.npy", stored["events"][:, : 3 if tof else 2])
    sections = {"scanner": gate_scanner(folder, tof), "input": {"events": str(into / "points.npy")}}
    return sections, np.loadtxt(folder / "points_mm.csv", delimiter=",")
