"""Reconstruction from plain arrays, with no files."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sdprecon.api.arguments import Section, real_array, real_numbers, request_of, sinogram_axes
from sdprecon.config.schema import GridSection
from sdprecon.datasets.scan import Scan
from sdprecon.datasets.stored.reading import with_companions
from sdprecon.errors import InputError
from sdprecon.formats.sinogram import Sinogram
from sdprecon.geometry.layout import Layout
from sdprecon.runs.checkpoint import Checkpoint
from sdprecon.runs.loop import Loop
from sdprecon.runs.problem.input_images import IMAGE_KEYS
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.record import describe
from sdprecon.runs.references import find_reference
from sdprecon.runs.verdict import judge
from sdprecon.system.notices import collected_warnings
from sdprecon.system.progress import progress_shown
from sdprecon.system.resources import choose_threads

_NO_EFFECT: tuple[str, ...] = (
    "input.counts",
    "input.events",
    "input.data",
    "input.phantom",
    "output.folder",
    "sweep",
)
_NO_EFFECT += "beds", "tof_list", "event_list"


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` gives.

    `image` is a float32 array of shape (x, y, z), and `affine` takes its indices to RAS mm. `log`
    has the columns of a run's log.csv by name. `record` has the keys of a run's run.json, such as
    `prior` with the beta that was used, `fit` with the verdict, and `doubts` with every warning.
    """

    image: np.ndarray
    affine: np.ndarray
    log: dict[str, list[float]]
    record: dict[str, Any]


def solve(
    counts: ArrayLike,
    scanner: Section,
    image: Section | None = None,
    *,
    factors: ArrayLike | None = None,
    background: ArrayLike | None = None,
    settings: Section | None = None,
    callback: Callable[[np.ndarray, dict[str, float]], object] | None = None,
    threads: int | None = None,
    progress: bool = False,
) -> Solution:
    """Find the image f that best explains the counts, whose mean is factors x A f + background.

    A is the `Projector` of `scanner` and `image`, and `counts` has the shape of its sinograms.
    `factors` and `background` have that shape too, or are single numbers. With TOF they may lack
    the TOF axis; such a background is the total of its line, and is spread over the TOF bins.

    `settings` maps the config's dotted keys to values, as in {"prior.beta": 0.5}. The keys
    `algorithm.start`, `prior.kappa`, `model.support` and `output.reference` also take an array of
    the image's shape. After each iteration of the main stage, `callback(image, row)` gets the
    read-only image and its row of the log.

    No result is written to a file, and nothing is printed unless `progress` is true.
    """
    settings, arrays = _split_images(settings or {})
    request, layout = request_of("solve", scanner, image, settings)
    config = request.config
    for key in _NO_EFFECT:
        section, _, name = key.rpartition(".")
        if getattr(getattr(config, section, config), name):
            raise request.error(key, "has no effect on arrays that are solved in memory")
    given = {"counts": counts, "factors": factors, "background": background}
    terms = {key: _term(key, values, layout) for key, values in given.items() if values is not None}
    if counts is None:
        raise InputError("counts: expected an array, not None")

    def report(values: np.ndarray, row: dict[str, float]) -> None:
        if callback:
            shown = problem.space.image(values).data.view()
            shown.flags.writeable = False
            callback(shown, dict(row))

    with collected_warnings() as doubts, progress_shown(progress):
        threads = choose_threads(threads)
        scan = Scan(config.model_copy(update={"image": GridSection()}), threads, terms)
        dataset = scan.dataset(next(iter(config.input.frames), None))
        problem = Problem(request, with_companions(dataset, config, threads), threads, None, arrays)
        loop = Loop(problem, Checkpoint({}, problem.threads))
        reference, about_reference = find_reference(problem, None)
        state, reason = loop.run(reference, after=report)
        fit = judge(problem, state.image)
    rows, result = loop.progress.rows, problem.space.image(state.image)
    log = {name: [float(row[name]) for row in rows] for name in rows[-1]}
    record = describe(loop, reason, about_reference) | {"doubts": doubts, "fit": fit.record}
    return Solution(result.data, result.affine, log, record)


def _split_images(settings: Section) -> tuple[Section, dict[str, np.ndarray]]:
    """The settings that a config can hold, and apart from them the images that are arrays."""
    plain, arrays = dict(settings), {}
    for key in IMAGE_KEYS:
        section, _, name = key.partition(".")
        holder = plain
        if key in plain:
            name = key
        elif isinstance(plain.get(section), Mapping):
            holder = plain[section] = dict(plain[section])
        else:
            continue
        if isinstance(holder.get(name), list | tuple) or hasattr(holder.get(name), "__array__"):
            with np.errstate(over="ignore"):
                arrays[key] = real_numbers(key, holder.pop(name)).astype(np.float32)
            if not np.isfinite(arrays[key]).all():
                raise InputError(f"{key}: its values must be finite")
    return plain, arrays


def _term(name: str, values: ArrayLike, layout: Layout) -> Sinogram:
    axes = sinogram_axes(layout)
    lines = {axis: size for axis, size in axes.items() if axis != "tof"}
    if name != "counts" and np.ndim(values) == 0:
        values = np.broadcast_to(values, layout.shape)
    forms = [axes, lines] if layout.tof and name != "counts" else [axes]
    array = real_array(name, values, *forms)
    blocks = array if array.ndim == 4 else array[None]
    return Sinogram(name, lambda k: np.array(blocks[k], np.float32, order="C"), len(blocks))
