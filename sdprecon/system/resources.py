"""The CPUs and the memory that this process may really use.

A cluster's scheduler or a container limits both through control groups (cgroups). psutil does not
read those, and the rest is a line each, so this module does without it.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from sdprecon.errors import InputError

_CGROUP, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_budget: ContextVar[tuple[float | None, list[float]]] = ContextVar("budget")


def _words(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).split()
    except OSError:
        return []


def _control_groups(controller: str) -> list[Path]:
    """This process's cgroup folders (v1 and v2) with their parents: any may set the limit."""
    folders = []
    for line in _words(_OWN_GROUPS):
        _, _, rest = line.partition(":")
        controllers, _, group = rest.partition(":")
        if not controllers or controller in controllers.split(","):
            group_path = Path(group.lstrip("/"))
            folders += [_CGROUP / controllers / part for part in (group_path, *group_path.parents)]
    return folders


def allotted_cpus() -> int:
    """Return the number of CPUs that this process may use, which can be fewer than the machine has.

    It is the size of the process's affinity mask, lowered to any cgroup quota (rounded up).
    """
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for folder in _control_groups("cpu"):
        quota = _words(folder / "cpu.max") or (
            _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        )
        if len(quota) == 2 and quota[0].isdigit():
            limits.append(math.ceil(int(quota[0]) / int(quota[1])))
    return min((limit for limit in limits if limit), default=1)


def usable_cpus() -> int:
    """Return the default thread count: the allotted CPUs, or OMP_NUM_THREADS if that is fewer."""
    asked, cpus = os.environ.get("OMP_NUM_THREADS", ""), allotted_cpus()
    return min(int(asked) or cpus, cpus) if asked.isdecimal() else cpus


def choose_threads(threads: int | None) -> int:
    """Return `threads`, which must lie in 1..1024, or `usable_cpus()` if it is None."""
    if threads is not None and not 1 <= threads <= 1024:
        raise InputError(f"threads: must lie in 1..1024, not {threads}")
    return threads or usable_cpus()


def usable_memory_bytes() -> float:
    """Return the most memory that this process may use, in bytes, or infinity if that is unknown.

    It is the physical memory, lowered to any cgroup or address-space limit. It is not the memory
    that is free at the moment. On Windows it is unknown.
    """
    limits = [math.inf]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for folder in _control_groups("memory"):
        for name in ("memory.max", "memory.limit_in_bytes"):
            limits += [int(word) for word in _words(folder / name) if word.isdigit()]
    return min(limit for limit in limits if limit > 0)


@contextmanager
def memory_limit(limit_bytes: float | None) -> Iterator[list[float]]:
    """Make `require_memory` judge by `limit_bytes` within the block, and record what it is asked.

    The block is given a list, which receives each need in bytes, including one that is refused.
    With None, the limit is `usable_memory_bytes()`. Allocations themselves are not restricted.
    """
    needs: list[float] = []
    token = _budget.set((limit_bytes, needs))
    try:
        yield needs
    finally:
        _budget.reset(token)


def require_memory(needed_bytes: float, what: str) -> None:
    """Raise an `InputError` if work that needs `needed_bytes` of memory cannot fit.

    Call it before allocating anything. `what` names the work, and begins the message. Each call is
    judged alone against the whole limit: memory that is already in use is not subtracted.
    """
    limit, needs = _budget.get((None, []))
    needs.append(needed_bytes)
    usable = limit or usable_memory_bytes()
    if needed_bytes > usable:
        raise InputError(
            f"{what} needs about {needed_bytes / 1e9:,.1f} GB of memory, "
            f"and this process may use {usable / 1e9:,.1f} GB"
        )
