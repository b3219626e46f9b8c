"""Scans by deep crystals with gaps and uneven gains, made by following photons into them."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import yaml

FRONT_MM, DEPTH_MM, MU_PER_MM, WATER_PER_MM = 80.0, 20.0, 0.083, 0.0096
SIDES, ACROSS, ALONG, PITCH_MM, FACE_MM = 8, 8, 8, 8.0, 7.5
AROUND, CRYSTALS = SIDES * ACROSS, SIDES * ACROSS * ALONG
IMAGE = {"shape": [20, 20, 8], "voxel_mm": [7, 7, 8]}
DEAD = 77


class Kind(NamedTuple):
    scanner: dict
    crystal_at: object


def _in_polygon(points):
    x, y, z = points.T
    side = np.rint(np.arctan2(y, x) / (2 * np.pi) * SIDES).astype(int) % SIDES
    turned = (x + 1j * y) * np.exp(-2j * np.pi * side / SIDES)
    column, ring = turned.imag / PITCH_MM + ACROSS / 2, z / PITCH_MM + ALONG / 2
    inside = np.abs(turned.real - FRONT_MM - DEPTH_MM / 2) < DEPTH_MM / 2
    for place, count in ((column, ACROSS), (ring, ALONG)):
        inside &= (place > 0) & (place < count)
        inside &= np.abs(place % 1 - 0.5) < FACE_MM / PITCH_MM / 2
    return np.where(inside, (side * ALONG + ring // 1) * ACROSS + column // 1, -1).astype(int)


def _in_rings(points):
    x, y, z = points.T
    detector = np.rint(np.arctan2(x, -y) / (2 * np.pi) * AROUND) % AROUND
    ring = z // PITCH_MM + ALONG // 2
    inside = np.abs(np.hypot(x, y) - FRONT_MM - DEPTH_MM / 2) < DEPTH_MM / 2
    return np.where(inside & (ring >= 0) & (ring < ALONG), ring * AROUND + detector, -1).astype(int)


_RINGS = {"detectors": AROUND, "rings": ALONG, "ring_pitch_mm": PITCH_MM, "bins": 41}
KINDS = {
    "table": Kind({"crystals": "table.npy", "crystal_mm": [FACE_MM, FACE_MM]}, _in_polygon),
    "rings": Kind(_RINGS | {"radius_mm": FRONT_MM + 7.3}, _in_rings),
}


def table():
    """The geometric centres and the normals."""
    side, ring, column = np.indices((SIDES, ALONG, ACROSS)).reshape(3, -1)
    normal = np.exp(2j * np.pi * side / SIDES)
    flat = normal * (FRONT_MM + DEPTH_MM / 2 + 1j * PITCH_MM * (column - (ACROSS - 1) / 2))
    z = PITCH_MM * (ring - (ALONG - 1) / 2)
    return np.stack([flat.real, flat.imag, z, normal.real, normal.imag, 0 * z], axis=1)


def gains():
    """The share of the stopped photons that each crystal reports."""
    values = np.random.default_rng(1).uniform(0.6, 1, CRYSTALS)
    values[DEAD] = 0
    return values


def stopped_in(crystal_at, origins, directions, random):
    """The crystal of each photon's first interaction, or -1, by Woodcock's method."""
    flat, outwards = (directions[:, :2] ** 2).sum(1), (origins * directions)[:, :2].sum(1)
    room = FRONT_MM**2 - (origins[:, :2] ** 2).sum(1)
    flights = (np.sqrt(outwards**2 + flat * room) - outwards) / flat
    points, found = origins + flights[:, None] * directions, np.full(len(origins), -1)
    flying = np.flatnonzero(np.abs(points[:, 2]) < ALONG * PITCH_MM / 2)
    while len(flying):
        points[flying] += random.exponential(1 / MU_PER_MM, (len(flying), 1)) * directions[flying]
        found[flying] = crystal_at(points[flying])
        near = np.hypot(*points[flying, :2].T) < 1.1 * (FRONT_MM + DEPTH_MM)
        flying = flying[near & (found[flying] < 0)]
    return found


@cache
def cylinder_scan(kind, radius_mm, decays, even=False, water=False):
    """The pairs of crystals from a cylinder as long as the scanner, and its decays per ml."""
    random, length_mm = np.random.default_rng(round(radius_mm)), ALONG * PITCH_MM
    # No pair that is steeper than this is caught, so those are not followed.
    level = 0.55
    count = round(decays * level)
    flat = radius_mm * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))
    origins = np.stack([flat.real, flat.imag, (random.random(count) - 0.5) * length_mm], axis=1)
    rise = random.uniform(-level, level, count)
    way = np.sqrt(1 - rise**2) * np.exp(2j * np.pi * random.random(count))
    directions = np.stack([way.real, way.imag, rise], axis=1)
    if water:  # a line that is caught leaves through the cylinder's side
        miss = (flat * way.conj()).imag / np.abs(way)
        chord = 2 * np.sqrt(radius_mm**2 - miss**2) / np.abs(way)
        left = random.random(count) < np.exp(-WATER_PER_MM * chord)
        origins, directions = origins[left], directions[left]
    first = stopped_in(KINDS[kind].crystal_at, origins, directions, random)
    origins, directions, first = (each[first >= 0] for each in (origins, directions, first))
    pairs = np.stack([first, stopped_in(KINDS[kind].crystal_at, origins, -directions, random)], 1)
    pairs = pairs[pairs[:, 1] >= 0]
    if not even:
        pairs = pairs[random.random(len(pairs)) < gains()[pairs].prod(axis=1)]
    return pairs, 1000 * decays / (np.pi * radius_mm**2 * length_mm)


def write_pairs(name, kind, pairs, scanner=(), **keys):
    """Write a scan into the working directory. `scanner` and `keys` add to its sections."""
    if kind == "rings":
        pairs = np.stack([*divmod(pairs[:, 0], AROUND), *divmod(pairs[:, 1], AROUND)], axis=1)
    np.save("table.npy", table())
    np.save(f"{name}.npy", pairs)
    values = {"scanner": KINDS[kind].scanner | dict(scanner), "image": IMAGE}
    Path(f"{name}.yaml").write_text(
        yaml.safe_dump(values | {"input": {"events": f"{name}.npy"} | keys})
    )
    return f"{name}.yaml"


def shells(run, edges_mm=(0, 22, 42)):
    """The image's mean between each two radii, away from the ends."""
    data = run.image().data[:, :, 1:-1]
    x = (np.arange(len(data)) - (len(data) - 1) / 2) * IMAGE["voxel_mm"][0]
    shell = np.searchsorted(edges_mm, np.hypot(x[:, None], x))
    return np.array([data[shell == n].mean() for n in range(1, len(edges_mm))])
