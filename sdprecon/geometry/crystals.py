"""A scanner of any shape, as a table of crystals, and the checks of such a table."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sdprecon.errors import InputError
from sdprecon.geometry.crystal_depth import CrystalDepth

MOST_CRYSTALS = 2**21
_SAME_MM = 1e-3  # crystals whose x and y agree this well stand in one column
_MOST_KEYS = 2**23  # columns x their length, so that a pair's number fits in 46 bits
_RADII_MM = 10.0, 5000.0
_FINEST_MM = 0.7  # a pitch below this is taken for a table in cm, unless the size is stated
_FIELD = 0.85  # of the scanner's radius
_NEIGHBOURS, _SHEET = 9, 40  # the nearest crystals, and enough to show the plane of several layers
_MOST_SECTORS = 128


@dataclass(frozen=True, eq=False, repr=False)
class Crystals:
    """The float32 (n, 3) `centres` in mm and outward unit `normals`, in the scanner's frame.

    `size_mm` is a crystal's face, across and along z. Two crystals are in coincidence if each is in
    front of the other, their line passes within `field_radius_mm` of the axis, and their z differ
    by at most `axial_difference_mm`. `doubts` says what had to be assumed.

    The table may list the crystals of several `stops` of moving heads, one after another, and only
    those of one stop are in coincidence. They must also be `min_sector_difference` apart, of so
    many `sectors`, which by default are the flat sides.
    """

    centres: np.ndarray
    normals: np.ndarray
    size_mm: tuple[float, float]
    field_radius_mm: float
    axial_difference_mm: float = math.inf
    doubts: tuple[str, ...] = field(default=())
    stops: int = 1
    sectors: int | None = None
    min_sector_difference: int = 0

    def __len__(self) -> int:
        return len(self.centres)

    def __repr__(self) -> str:
        """Digests are taken of this, so it must tell any two tables apart."""
        content = hashlib.sha256(self.centres.tobytes() + self.normals.tobytes()).hexdigest()
        limits = self.size_mm, self.field_radius_mm, self.axial_difference_mm
        groups = self.stops, self.sectors, self.min_sector_difference
        return f"Crystals({content}, {limits}, {groups})"

    @property
    def faces_axis(self) -> bool:
        """Whether all the crystals' faces are parallel to the axis, unlike a helmet's."""
        return bool(np.abs(self.normals[:, 2]).max() < 0.05)

    def stop_numbers(self) -> np.ndarray:
        """Give the stop that each crystal belongs to."""
        return np.arange(len(self)) // (len(self) // self.stops)

    def sector_numbers(self) -> tuple[np.ndarray, int]:
        """Give each crystal's sector and their number, which is 1 if no flat sides are found.

        On a smooth ring, the first of the stated `sectors` begins with crystal 0.
        """
        facing = np.arctan2(self.normals[:, 1], self.normals[:, 0], dtype=float)
        facing = (facing.reshape(self.stops, -1) - facing[:: len(self) // self.stops, None]).ravel()
        some = facing[:: len(self) // 5000 + 1]
        for count in [self.sectors] if self.sectors else range(2, _MOST_SECTORS + 1):
            if abs(phase := np.exp(1j * count * some).mean()) > 0.8:
                return np.rint((count * facing - np.angle(phase)) / math.tau).astype(
                    int
                ) % count, count
        count = self.sectors or 1
        return np.floor(count * facing / math.tau + 1e-4).astype(int) % count, count

    def at_mean_depth(self, depth: CrystalDepth) -> Crystals:
        """Give the table with its geometric centres moved to the mean depth of interaction."""
        moved = self.centres + self.normals * (depth.mean_mm() - depth.depth_mm / 2)
        moved[:, :2] = np.round(moved[:, :2] / _SAME_MM) * _SAME_MM + 0.0
        return replace(self, centres=moved.astype(np.float32))

    def nearest(self, points_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the distance from each (..., 3) point to the nearest crystal, and that one's number.

        One ring takes points of any z.
        """
        return self._tree.query(points_mm * [1, 1, np.ptp(self.centres[:, 2]) > 0])

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.centres)

    @cached_property
    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """The crystals' numbers, column after column, and where each column begins among them.

        A column is the crystals of one x and y, in the order of z. The starts end with the total.
        """
        order = np.lexsort(self.centres.T[::-1]).astype(np.int32)
        changes = np.flatnonzero(np.diff(self.centres[order, :2], axis=0).any(axis=1)) + 1
        starts = np.concatenate([[0], changes, [len(order)]])
        if len(starts) * np.diff(starts).max() > _MOST_KEYS:
            return order, np.arange(len(order) + 1)
        return order, starts


def crystals_from(
    table: np.ndarray,
    size_mm: tuple[float, float] | None = None,
    field_radius_mm: float | None = None,
    axial_difference_mm: float | None = None,
    stops: int = 1,
) -> Crystals:
    """Check rows of x, y, z and perhaps a normal, and estimate what is not given.

    A table that cannot be right raises an `InputError` that names its first bad row.
    """
    from scipy.spatial import KDTree

    check_table_shape(table.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        table = np.array(table, float)
        _refuse(~(np.abs(table) < 1e30).all(axis=1), table, "is not finite")
    centres, doubts = table[:, :3], []
    # A helmet's crystals come near the axis, and a panel's corners are far from it.
    radius_mm = float(np.percentile(np.hypot(centres[:, 0], centres[:, 1]), 90))
    _refuse(np.abs(centres).max(axis=1) > 100 * max(radius_mm, 100), table, "is far from the rest")
    if len(table) % stops or len(table) < 4 * stops:
        raise InputError(f"its {len(table):,} crystals are not those of {stops} equal stops")
    # Crystals of different stops may lie in one place, and are no neighbours.
    spread = np.column_stack([centres, np.arange(len(table)) // (len(table) // stops) * 1e6])
    tree, most = KDTree(spread[:, : 3 + (stops > 1)]), len(table) // stops
    apart, near = tree.query(tree.data, min(_NEIGHBOURS, most))
    if (twins := apart[:, 1] <= 1e-6 * radius_mm).any():
        first = int(twins.argmax())
        raise InputError(
            f"crystals {first} and {near[first, :2].max()} (counted from 0) are duplicates, at "
            f"{centres[first].round(3).tolist()}"
        )
    pitch_mm = float(np.median(apart[:, 1]))
    _check_unit(radius_mm, pitch_mm, size_mm)
    if table.shape[1] == 6:
        _refuse(~table[:, 3:].any(axis=1), table, "has a normal of length 0")
        normals = table[:, 3:]
    else:
        normals = _estimated_normals(centres, near)
        if _has_layers(centres, near, tree, most):
            normals = _through_layers(centres, near, tree.query(tree.data, min(_SHEET, most))[1])
        doubts.append("the table has no normals, so each is estimated from a crystal's neighbours")
    # Tables differ in which way their normals point.
    outwards = np.einsum("ij,ij->i", normals, centres - [0, 0, centres[:, 2].mean()]) >= 0
    normals = normals / (np.linalg.norm(normals, axis=1) * (2 * outwards - 1))[:, None]
    if size_mm is None:
        size_mm = _estimated_size(centres, normals, apart, near)
        doubts.append(
            f"the crystals are taken to be {size_mm[0]:g} x {size_mm[1]:g} mm, from their spacing; "
            "scanner.crystal_mm sets that, and with it the image's scale"
        )
    doubts += _frame_doubts(centres, normals, radius_mm)
    centres[:, :2] = np.round(centres[:, :2] / _SAME_MM) * _SAME_MM + 0.0
    if np.ptp(centres[:, 2]) < size_mm[1] / 2:  # one ring has one slice, wherever it lies
        centres[:, 2] = 0
    return Crystals(
        np.ascontiguousarray(centres, np.float32), normals.astype(np.float32, order="C"), size_mm,
        field_radius_mm or round(_FIELD * radius_mm, 1), axial_difference_mm or math.inf,
        tuple(doubts), stops,
    )  # fmt: skip


def check_table_shape(shape: tuple[int, ...]) -> None:
    """Refuse an array that is not a table of crystals, before it is read."""
    if len(shape) != 2 or shape[1] not in (3, 6):
        message = (
            f"shape {shape}; expected a row of x, y, z, and perhaps a normal, for each crystal"
        )
        if len(shape) == 2 and shape[0] in (3, 6):
            message += "; is it transposed?"
        raise InputError(message)
    if not 4 <= shape[0] <= MOST_CRYSTALS:
        raise InputError(f"{shape[0]:,} crystals; expected 4 to {MOST_CRYSTALS:,}")


def _refuse(bad: Any, table: np.ndarray, cause: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        values = ", ".join(f"{value:g}" for value in table[row])
        raise InputError(f"crystal {row} (counted from 0) {cause}: [{values}]")


def _check_unit(radius_mm: float, pitch_mm: float, size_mm: tuple[float, float] | None) -> None:
    found = f"the crystals are {pitch_mm:.3g} apart and {radius_mm:.4g} from the axis"
    if radius_mm > _RADII_MM[1]:
        raise InputError(f"{found}, which is too large for mm; all lengths are in mm")
    if radius_mm < _RADII_MM[0] or pitch_mm < (min(size_mm) / 3 if size_mm else _FINEST_MM):
        unit, factor = ("m", 1000) if radius_mm < 1.5 else ("cm", 10)
        advice = "check scanner.crystal_mm" if size_mm else "give scanner.crystal_mm"
        message = f"{found}, so the table seems to be in {unit}; multiply it by {factor} for mm"
        if radius_mm >= _RADII_MM[0]:
            message += f". If it is in mm, {advice}"
        raise InputError(message)


def _estimated_normals(
    centres: np.ndarray, near: np.ndarray, table: np.ndarray | None = None
) -> np.ndarray:
    """The normal of the plane through each crystal's neighbours, or else the radial direction."""
    around = (centres if table is None else table)[near]
    offsets = around - around.mean(axis=1, keepdims=True)
    spreads, axes = np.linalg.eigh(np.einsum("nki,nkj->nij", offsets, offsets))
    thickest = 0.1 if near.shape[1] <= _NEIGHBOURS else 0.6  # layers make a thick sheet
    flat = (spreads[:, 0] < thickest * spreads[:, 1]) & (np.ptp(around[..., 2], axis=1) > 0)
    return np.where(flat[:, None], axes[:, :, 0], centres * [1, 1, 0] + [0, 0, 1e-9])


def _has_layers(centres: np.ndarray, near: np.ndarray, tree: Any, most: int) -> bool:
    """Whether most crystals have a near neighbour in front of them or behind, by a sample."""
    some = np.arange(0, len(centres), len(centres) // 200 + 1)
    normals = _estimated_normals(
        centres[some], tree.query(tree.data[some], min(_SHEET, most))[1], centres
    )
    return (
        most > _SHEET and float(np.median(_stacked(centres, some, near, normals).max(axis=1))) > 0.6
    )


def _stacked(
    centres: np.ndarray, some: np.ndarray, near: np.ndarray, normals: np.ndarray
) -> np.ndarray:
    """The cosine between the normal of some crystals and the way to each of their neighbours."""
    offsets = centres[near[some, 1:]] - centres[some, None]
    lengths = np.linalg.norm(offsets, axis=2) * np.linalg.norm(normals, axis=1)[:, None]
    return np.abs(np.einsum("nki,ni->nk", offsets, normals)) / lengths


def _through_layers(centres: np.ndarray, near: np.ndarray, sheet: np.ndarray) -> np.ndarray:
    """The way to the crystal of the next layer, or the sheet's normal if layers are staggered."""
    every, normals = np.arange(len(centres)), _estimated_normals(centres, sheet)
    cosines = _stacked(centres, every, near, normals)
    twins = centres[near[every, 1 + cosines.argmax(axis=1)]] - centres
    return twins if np.median(cosines.max(axis=1)) > 0.97 else normals


def _estimated_size(
    centres: np.ndarray, normals: np.ndarray, apart: np.ndarray, near: np.ndarray
) -> tuple[float, float]:
    """The usual distances to the nearest neighbour across, and to the nearest along z."""
    beside = _stacked(centres, np.arange(len(centres)), near, normals) < 0.5  # in its own layer
    along = np.abs(centres[near[:, 1:], 2] - centres[:, 2:]) > 0.7 * apart[:, 1:]
    across, axial = (
        float(np.median(np.where(kind & beside, apart[:, 1:], np.inf).min(axis=1)))
        for kind in (~along, along)
    )
    least = min(across, axial, float(apart[:, -1].max()))
    across, axial = (round(size if size < np.inf else least, 3) for size in (across, axial))
    return across, axial


def _frame_doubts(centres: np.ndarray, normals: np.ndarray, radius_mm: float) -> list[str]:
    doubts, facing = [], np.abs(normals).mean(axis=0)
    if facing[2] > facing[:2].min() + 0.3:
        doubts.append(
            f"the crystals seem to stand around the {'xy'[int(facing[:2].argmin())]} axis; the "
            "scanner's axis must be z, the table's third column"
        )
    middle = (centres.min(axis=0) + centres.max(axis=0)) / 2
    if np.hypot(*middle[:2]) > 0.25 * radius_mm:
        doubts.append(
            f"the middle of the crystals is at x, y = {middle[:2].round(1).tolist()} mm, but the "
            "field of view is taken to lie around 0, 0"
        )
    return doubts
