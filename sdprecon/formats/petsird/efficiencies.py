"""Merges the energy windows of a header's detection efficiencies.

In the file, crystals i and j in the windows a and b have the efficiency e[i, a] e[j, b] T[ia, jb],
where T is the table of their two modules. With E[i] as the sum of e[i, a] over a, and the shares
s = e / E, the sum over both windows is E[i] E[j] times the sum of s[i, a] s[j, b] T[ia, jb].
That last sum is the factor that a `PairTable` holds.
"""

from typing import Any, NamedTuple

import numpy as np

from sdprecon.errors import InputError
from sdprecon.formats.petsird.crystals import ModuleType, of_pair, type_pairs
from sdprecon.system.resources import require_memory

MOST_MODULES = 2**13  # where there is a look-up, since its size is the square of this
MOST_UNSHARED = 2**26  # values that are folded to give each pair of modules a table of its own
_LARGEST = 1e12  # so that the product of two efficiencies and a factor fits in float32


class PairTable(NamedTuple):
    """The module-pair factor of any two crystals i and j, in either order.

    With m = module[i] and n = module[j], it is 0 if offset[m, n] is -1, and otherwise
    values[offset[m, n] + within[i] * strides[m, n, 0] + within[j] * strides[m, n, 1]].
    """

    module: np.ndarray
    within: np.ndarray
    offset: np.ndarray
    strides: np.ndarray
    values: np.ndarray


class Efficiencies(NamedTuple):
    """Each crystal's efficiency, and the factors of pairs. `live` lists the type pairs in use."""

    crystals: np.ndarray
    pairs: PairTable | None
    has_pair_values: bool
    live: list[tuple[int, int]]
    doubts: list[str]


class _Shares(NamedTuple):
    """The windows' shares in each module (module, crystal, window), and their mean over modules."""

    each: np.ndarray
    mean: np.ndarray
    alike: bool


def merge_efficiencies(stored: Any, types: list[ModuleType]) -> Efficiencies:
    """Check the package's `DetectionEfficiencies`, and sum it over the energy windows.

    Its module-pair tables are emptied as they are used.
    """
    bins = stored.detection_bin_efficiencies or [()] * len(types)
    if len(bins) != len(types):
        raise InputError(f"has efficiencies for {len(bins)} of {len(types)} module types")
    totals, shares = zip(*map(_split, bins, types, strict=True), strict=True)
    lookups, vectors = stored.module_pair_sgidlut, stored.module_pair_efficiencies_vectors
    builder = _Builder(types) if any(len(one) for row in lookups for one in row) else None
    live, tabled, doubts = [], [], []
    for pair in type_pairs(types):
        one, other = (types[number] for number in pair)
        lookup, tables = of_pair(lookups, *pair, []), of_pair(vectors, *pair, [])
        if tables and not lookup:
            raise InputError("has module-pair efficiencies without their look-up table")
        has_values = any(table.values for table in tables)
        if builder:
            groups = _groups(lookup, one, other)
            if groups.max() < 0:
                continue
            if not builder.add(pair, groups, _tables(tables, groups, one, other), shares):
                doubts.append(
                    "the energy windows are merged only approximately, because the module-pair "
                    "efficiencies depend on energy and the modules' spectra differ"
                )
        live.append(pair)
        if has_values:
            tabled.append(pair)
        elif any(types[number].windows > 1 and not len(bins[number]) for number in pair):
            doubts.append("there are no efficiencies for the energy windows, so their sum counts 1")
    if tabled and tabled != live:
        doubts.append("some pairs of module types have no module-pair efficiencies, and count 1")
    crystals = np.concatenate(totals).astype(np.float32)
    pairs = builder.finished() if builder else None
    return Efficiencies(crystals, pairs, bool(tabled), live, list(dict.fromkeys(doubts)))


def _checked(values: Any, what: str) -> np.ndarray:
    array = np.asarray(values, np.float32)
    if not (array.min() >= 0 and array.max() < _LARGEST):
        raise InputError(f"has {what} efficiencies that are negative, not finite or above 1e12")
    return array


def _split(values: Any, kind: ModuleType) -> tuple[np.ndarray, _Shares]:
    """The sums of one type's efficiencies over the windows, and the windows' shares of them."""
    shape = (kind.modules, kind.size, kind.windows)
    if not len(values):
        ones = np.broadcast_to(1.0, shape)
        return np.ones(kind.crystals), _Shares(ones, ones[0], alike=True)
    if len(values) != (expected := kind.crystals * kind.windows):
        raise InputError(f"has {len(values):,} efficiencies for {expected:,} detection bins")
    bins = _checked(values, "detection-bin").astype(float).reshape(shape)
    totals = bins.sum(axis=2, keepdims=True)
    each = bins / np.maximum(totals, 1e-300)
    mean = bins.sum(axis=0) / np.maximum(totals.sum(axis=0), 1e-300)
    alike = np.isclose(each, mean, rtol=1e-6, atol=0) | (totals == 0)
    return totals.ravel(), _Shares(each, mean, bool(alike.all()))


def _groups(lookup: list[list[int]], one: ModuleType, other: ModuleType) -> np.ndarray:
    """Each module pair's symmetry group, or -1. Within one type, only the lower half is set."""
    groups = np.full((one.modules, other.modules), -1, np.int64)
    if len(lookup) not in (0, one.modules):
        raise InputError(f"its look-up has {len(lookup):,} rows for {one.modules:,} modules")
    for module in range(one.modules):
        needed = module + 1 if one == other else other.modules
        row = lookup[module] if lookup else [0] * needed
        if len(row) not in (needed, other.modules) or not -(2**31) <= min(row) <= max(row) < 2**31:
            raise InputError(f"its look-up of module pairs is damaged in row {module}")
        groups[module, :needed] = row[:needed]
    return np.maximum(groups, -1)


def _tables(
    tables: list[Any], groups: np.ndarray, one: ModuleType, other: ModuleType
) -> dict[int, np.ndarray]:
    """The tables that are used and present, by group, as (crystal, window, crystal, window)."""
    if not tables:
        return {}
    if groups.max() >= len(tables):
        raise InputError(f"its look-up names table {groups.max():,} of only {len(tables):,}")
    rows, columns, found = one.size * one.windows, other.size * other.windows, {}
    for group in np.unique(groups[groups >= 0]).tolist():
        if not (values := tables[group].values):
            continue
        if tables[group].sgid != group:
            raise InputError(f"its module-pair table {group} is numbered {tables[group].sgid}")
        if len(values) != rows or any(len(row) != columns for row in values):
            raise InputError(f"its module-pair table {group} is not {rows} by {columns}")
        shape = (one.size, one.windows, other.size, other.windows)
        found[group] = _checked(values, "module-pair").reshape(shape)
        values.clear()  # The rows would otherwise double the memory that the tables take.
    return found


class _Builder:
    """Gathers a `PairTable`, whose first value is the 1 that pairs without a table use."""

    def __init__(self, types: list[ModuleType]) -> None:
        count = sum(kind.modules for kind in types)
        if count > MOST_MODULES:
            raise InputError(f"has a look-up of {count:,} modules; the limit is {MOST_MODULES:,}")
        require_memory(80 * count**2, f"its look-up of {count:,} modules")
        self._types, self._values, self._length = types, [np.ones(1, np.float32)], 1
        self._offset = np.full((count, count), -1, np.int64)
        self._strides = np.zeros((count, count, 2), np.int32)

    def add(
        self,
        pair: tuple[int, int],
        groups: np.ndarray,
        tables: dict[int, np.ndarray],
        shares: tuple[_Shares, ...],
    ) -> bool:
        """Add one pair of module types, and tell whether its windows were merged exactly."""
        (one, other), (first, second) = (self._types[n] for n in pair), (shares[n] for n in pair)
        rows, columns = np.nonzero(groups >= 0)
        group, itself = groups[rows, columns], (rows == columns) & (one == other)
        # Modules can share a folded table if their shares are alike, or if shares do not matter.
        exact = (first.alike and second.alike) or all(
            (table == table[:, :1, :, :1]).all() for table in tables.values()
        )
        work = len(rows) * max(one.size * one.windows * other.size * other.windows, 2**10)
        unshared = not exact and work <= MOST_UNSHARED
        keys = np.arange(len(rows)) if unshared else 2 * group + itself
        _, examples, which = np.unique(keys, return_index=True, return_inverse=True)
        starts = np.zeros(len(examples), np.int64)
        for key, at in enumerate(examples):
            if (table := tables.get(int(group[at]))) is not None:
                left = first.each[rows[at]] if unshared else first.mean
                right = second.each[columns[at]] if unshared else second.mean
                starts[key] = self._keep(_fold(table, left, right, itself[at]))
        start, rows, columns = starts[which], rows + one.first_module, columns + other.first_module
        strides = (start > 0)[:, None] * np.array([other.size, 1], np.int32)
        self._offset[columns, rows], self._strides[columns, rows] = start, strides[:, ::-1]
        self._offset[rows, columns], self._strides[rows, columns] = start, strides
        return exact or unshared

    def _keep(self, table: np.ndarray) -> int:
        self._values.append(table.astype(np.float32).ravel())
        self._length += table.size
        return self._length - table.size

    def finished(self) -> PairTable:
        sizes = [kind.size for kind in self._types for _ in range(kind.modules)]
        module = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        within = np.concatenate([np.arange(size, dtype=np.int32) for size in sizes])
        return PairTable(module, within, self._offset, self._strides, np.concatenate(self._values))


def _fold(table: np.ndarray, left: np.ndarray, right: np.ndarray, itself: bool) -> np.ndarray:
    """Sum a table over both windows. Within one module, only its lower half has a meaning."""
    folded = np.einsum("ia,iajb,jb->ij", left, table, right)
    return np.tril(folded) + np.tril(folded, -1).T if itself else folded
