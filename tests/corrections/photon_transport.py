"""A plain Monte Carlo of photon pairs in a water cylinder that holds a hot ball.

Photons are followed through any number of Compton scatterings to an ideal ring of detectors. None
of the package's physics is used.
"""

import numpy as np

RADIUS, CENTRE, LENGTH, MU = 85.0, np.array([20.0, -12.0]), 280.0, 0.0096
BALL_RADIUS, BALL_CENTRE, BALL_SHARE = 25.0, np.array([55.0, 10.0, 25.0]), 0.12


def klein_nishina(cosine, kev):
    kept = 1 / (1 + kev / 511 * (1 - cosine))
    return kept**2 * (kept + 1 / kept - (1 - cosine**2)) / 2


def attenuation(kev):
    cosines, weights = np.polynomial.legendre.leggauss(32)
    table = np.linspace(1, 511, 256)
    total = (klein_nishina(cosines, table[:, None]) * weights).sum(axis=1)
    return MU * np.interp(kev, table, total / total[-1])


def in_cylinder(x, y, z):
    return (np.hypot(x - CENTRE[0], y - CENTRE[1]) < RADIUS) & (np.abs(z) < LENGTH / 2)


def decays_per_ml(x, y, z, decays):
    squared = sum((axis - at) ** 2 for axis, at in zip((x, y, z), BALL_CENTRE, strict=True))
    even = (1 - BALL_SHARE) * in_cylinder(x, y, z) / (np.pi * RADIUS**2 * LENGTH)
    ball = BALL_SHARE * (squared < BALL_RADIUS**2) / (4 / 3 * np.pi * BALL_RADIUS**3)
    return 1000 * decays * (even + ball)


def _unit(vectors):
    return vectors / np.sqrt(np.einsum("ij,ij->i", vectors, vectors))[:, None]


def _to_wall(place, way, radius):
    a = way[:, 0] ** 2 + way[:, 1] ** 2
    b = place[:, 0] * way[:, 0] + place[:, 1] * way[:, 1]
    return (np.sqrt(b**2 + a * (radius**2 - place[:, 0] ** 2 - place[:, 1] ** 2)) - b) / a


def _follow(place, way, scanner, energy, random):
    """Each photon's ring, detector, path and number of scatterings, and whether it is counted."""
    place, way, count = place.copy(), way.copy(), len(place)
    kev, path, turns = np.full(count, 511.0), np.zeros(count), np.zeros(count, int)
    live = np.arange(count)
    while len(live):
        free = random.exponential(size=len(live)) / attenuation(kev[live])
        reached = place[live] + free[:, None] * way[live]
        inside = in_cylinder(*reached.T)
        live = live[inside]
        place[live] = reached[inside]
        path[live] += free[inside]
        turns[live] += 1
        cosine, waiting = np.empty(len(live)), np.arange(len(live))
        while len(waiting):
            cosine[waiting] = tried = random.uniform(-1, 1, len(waiting))
            waiting = waiting[
                random.random(len(waiting)) > klein_nishina(tried, kev[live[waiting]])
            ]
        aside = _unit(np.cross(way[live], random.standard_normal((len(live), 3))))
        way[live] = cosine[:, None] * way[live] + np.sqrt(1 - cosine**2)[:, None] * aside
        kev[live] /= 1 + kev[live] / 511 * (1 - cosine)
        live = live[kev[live] > energy.low_kev / 2]
    last = _to_wall(place, way, scanner.radius_mm)
    x, y, z = (place + last[:, None] * way).T
    measured = random.normal(kev, energy.resolution / 2.355 * np.sqrt(511 * kev))
    ring = np.floor(z / scanner.ring_pitch_mm + scanner.rings / 2)
    detector = np.rint(np.arctan2(x, -y) / (2 * np.pi) * scanner.detectors) % scanner.detectors
    counted = (energy.low_kev < measured) & (measured < energy.high_kev)
    counted &= (ring >= 0) & (ring < scanner.rings)
    return np.array([ring, detector, path + last, turns]), counted


def events(layout, energy, decays, random):
    """Rows of ring, detector, ring, detector and TOF bin, and how often each pair scattered."""
    radius, angle = RADIUS * np.sqrt(random.random(decays)), random.uniform(0, 2 * np.pi, decays)
    x, y = CENTRE[:, None] + radius * np.array([np.cos(angle), np.sin(angle)])
    place = np.stack([x, y, random.uniform(-LENGTH / 2, LENGTH / 2, decays)], axis=1)
    hot = round(BALL_SHARE * decays)
    reach = BALL_RADIUS * random.random((hot, 1)) ** (1 / 3)
    place[:hot] = BALL_CENTRE + reach * _unit(random.standard_normal((hot, 3)))
    way = _unit(random.standard_normal((decays, 3)))
    first, counted = _follow(place, way, layout.scanner, energy, random)
    second, both = _follow(place[counted], -way[counted], layout.scanner, energy, random)
    first, second = first[:, counted][:, both], second[:, both]
    depth = random.normal((second[2] - first[2]) / 2, layout.tof.sigma_mm)
    tof_bin = np.rint(depth / layout.tof.bin_mm)
    rows = np.stack([*first[:2], *second[:2], tof_bin], axis=1).astype(np.int32)
    caught = np.abs(tof_bin) <= layout.tof.bins // 2
    return rows[caught], (first[3] + second[3])[caught].astype(int)
