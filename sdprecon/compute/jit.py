"""The decorators that compile kernels with Numba, and the disk cache of the compiled code.

Put kernels and their helpers in files named `*kernels.py`. Numba compiles helpers, constants and
the fields of named tuples into a kernel. So a kernel's cache is keyed by the release, by its own
file, and by every module of this package that the file imports, directly or through others.
"""

import contextlib
import functools
import hashlib
import logging
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numba
from llvmlite import binding
from numba.core import event
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock

from sdprecon.errors import InputError
from sdprecon.system.caches import cache_folder
from sdprecon.system.locks import lock_file
from sdprecon.version import __version__

# Kernels allocate nothing, so they do without reference counts, which threads would fight over.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}
_PACKAGE_PARENT = Path(__file__).parents[2]
# A pattern, since parsing the files would slow down every start.
_IMPORT = re.compile(r"^(?:from|import) (sdprecon[\w.]*)(?: import (\([^)]*\)|.*))?", re.MULTILINE)


@functools.cache
def _module_file(module: str) -> Path | None:
    """The source file of one of this package's modules, or None if the name is not a module."""
    path = _PACKAGE_PARENT.joinpath(*module.split("."))
    candidates = path.with_suffix(".py"), path / "__init__.py"
    return next((file for file in candidates if file.is_file()), None)


@functools.cache
def _read_module(file: Path) -> tuple[bytes, list[Path]]:
    """The digest of a source file, and the files of this package that it imports at top level."""
    source = file.read_text("utf-8")
    imported = []
    for module, names in _IMPORT.findall(source):
        found = _module_file(module)
        imported.append(found)
        if found and found.name == "__init__.py":  # the names may be modules themselves
            imported += [_module_file(f"{module}.{name}") for name in re.findall(r"\w+", names)]
    return hashlib.sha256(source.encode()).digest(), [each for each in imported if each]


def _source_digest(module: str) -> bytes:
    """The digests of a module's source and of all that it imports from this package."""
    files = [Path(str(sys.modules[module].__file__))]
    digests = []
    for file in files:  # the list grows as imports are found
        digest, imported = _read_module(file)
        digests.append(digest)
        files += [each for each in dict.fromkeys(imported) if each not in files]
    return b"".join(digests)


@functools.cache
def _kernel_folder(module: str) -> Path | None:
    """One folder for each version of a module's kernels and kind of CPU.

    Numba notices neither a changed helper in another file nor two nodes of a mixed cluster
    writing one index at once.
    """
    digest = hashlib.sha256(f"{__version__} {numba.__version__}".encode())
    digest.update(binding.get_host_cpu_name().encode())
    digest.update(repr((numba.config.CPU_NAME, numba.config.CPU_FEATURES)).encode())
    with contextlib.suppress(RuntimeError):
        digest.update(binding.get_host_cpu_features().flatten().encode())
    digest.update(_source_digest(module))
    return cache_folder(f"kernels/{digest.hexdigest()[:16]}")


def kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Decorate a function that Python calls, so that it is compiled on first use and cached.

    It runs without the GIL, so threads can run it side by side. It cannot allocate arrays and
    checks no bounds: the caller must supply every buffer and check the shapes.
    """
    if numba.config.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but the kernels cannot run uncompiled; unset it"
        )
    folder = _kernel_folder(function.__module__)
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
    try:
        compiled = numba.njit(
            nogil=True, cache=folder is not None, no_cfunc_wrapper=True, **_OPTIONS
        )(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    # Numba would import every package that extends it, even to load a kernel. Ours need none.
    compiled._compilation_chain_init_hook = lambda: None
    _make_cache_optional(compiled._cache)
    if folder is not None:
        _compile_in_turn(compiled, folder / f"{function.__name__}.lock")
    return compiled


def helper[Function: Callable[..., Any]](function: Function) -> Function:
    """Decorate a function that is compiled into the kernels that call it.

    Only kernels and other helpers may call it, never Python.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
    return numba.njit(forceinline=True, pipeline_class=_HelperCompiler, **options)(function)


class _HelperLibrary(JITCodeLibrary):
    """A helper's code, which is only ever linked into its callers.

    Numba would optimise it and turn it into machine code on its own too, at every level of nesting.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, _: str) -> int:
        self._ensure_finalized()
        return 0

    @property
    def codegen(self) -> Any:
        """Without machine code, there is no place to store the function's environment."""
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen


class _HelperCompiler(Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _HelperLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
        return super().define_pipelines()


def _make_cache_optional(cache: Any) -> None:
    """A full disk or a damaged cache file costs a compilation, not the run."""
    # The public `load_overload` first imports all that Numba could compile, which takes a second.
    load, save = getattr(cache, "_load_overload", cache.load_overload), cache.save_overload

    def load_or_compile(*arguments: Any) -> Any:
        try:
            found = load(*arguments)
        except Exception:  # unpickling can raise anything
            found = None
            with contextlib.suppress(OSError):
                cache.flush()
        if found is None:
            _announce_compilation()
            with contextlib.suppress(IndexError):
                _waiting.pop()()
        return found

    def save_if_possible(*arguments: Any) -> None:
        with contextlib.suppress(OSError):
            save(*arguments)

    cache.load_overload, cache.save_overload = load_or_compile, save_if_possible


def _compile_in_turn(compiled: Any, lock: Path) -> None:
    """Of processes that miss the cache together, one compiles and the others load its code.

    Numba's index is not safe for several writers. A process that finds its kernel takes no lock.
    """
    cache, compile_signature, held = compiled._cache, compiled.compile, contextlib.ExitStack()
    load = cache.load_overload

    def load_in_turn(*arguments: Any) -> Any:
        if (found := load(*arguments)) is None:
            with contextlib.suppress(ImportError, OSError):
                lock_file(held.enter_context(lock.open("ab")), wait=True)
                found = load(*arguments)
        return found

    def compile_and_release(signature: Any) -> Any:
        with global_compiler_lock, held:
            return compile_signature(signature)

    cache.load_overload, compiled.compile = load_in_turn, compile_and_release


_waiting: list[Callable[[], None]] = []


@contextlib.contextmanager
def before_compiling(action: Callable[[], None]) -> Iterator[None]:
    """Call `action` once, when any thread first misses a kernel in the cache, if one does here."""
    _waiting.append(action)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            _waiting.remove(action)


@functools.cache
def _announce_compilation() -> None:
    logging.getLogger(__name__).info("Compiling kernels for this CPU; later runs reuse them")


class _CompilerTime(event.Listener):
    """Wall time during which any thread compiled or loaded a kernel."""

    def __init__(self) -> None:
        self.seconds, self._depth, self._since, self._lock = 0.0, 0, 0.0, threading.Lock()

    def on_start(self, _: Any) -> None:
        with self._lock:
            self._since = self._since if self._depth else time.perf_counter()
            self._depth += 1

    def on_end(self, _: Any) -> None:
        with self._lock:
            self._depth -= 1
            self.seconds += 0 if self._depth else time.perf_counter() - self._since


_compiler_time = _CompilerTime()
event.register("numba:compiler_lock", _compiler_time)


def working_clock() -> float:
    """Return the time in seconds on a clock that stops while kernels are compiled or loaded.

    This lets a first run be compared fairly with later ones. Only differences are meaningful.
    """
    return time.perf_counter() - _compiler_time.seconds
