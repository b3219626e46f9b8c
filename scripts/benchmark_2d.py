"""The paper's 2D system: accuracy and speed beside sparse matrices, and the headline command.

    python scripts/benchmark_2d.py [--json]

The baseline is SDP-P2 in NumPy with the 32-ray model as SciPy float32 CSR matrices, one for each
subset and one for its transpose, without the voxels outside the support.
"""

import argparse
import json
import runpy
import statistics
import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse
from timing import median_seconds, run_command

from sdprecon.datasets.description import load_request
from sdprecon.datasets.sources import open_source
from sdprecon.model.likelihood import dot
from sdprecon.runs.problem.problem import Problem
from sdprecon.runs.problem.solving import sdp_parameters, start_image
from sdprecon.solvers.sdp import Sdp

# The 32-ray model is the one that the tests compare with.
ray_matrix = runpy.run_path(str(Path(__file__).parents[1] / "tests/plain_projectors.py"))[
    "ray_matrix"
]

_PAIRS = (
    (np.s_[1:, :], np.s_[:-1, :]),
    (np.s_[:, 1:], np.s_[:, :-1]),
    (np.s_[1:, 1:], np.s_[:-1, :-1]),
    (np.s_[1:, :-1], np.s_[:-1, 1:]),
)


class SparseSdp:
    def __init__(self, solver: Sdp) -> None:
        self._p, self._objective = solver.parameters, solver.objective
        data, system = self._objective.likelihood.measurement, self._objective.likelihood.system
        self._support = solver.support[..., 0].astype(np.float32)
        self.matrices, self._subsets = [], []
        for subset in solver.subsets:
            rays = sparse.vstack([ray_matrix(system.layout, system.grid, v) for v in subset.views])
            matrix = sparse.csr_array(rays.multiply(self._support.ravel()), dtype=np.float32)
            matrix.eliminate_zeros()
            terms = (a[subset.views].ravel() for a in (data.counts, data.factors, data.background))
            self.matrices.append(matrix)
            self._subsets.append((matrix, matrix.T.tocsr(), *terms))
        seen = sum(back @ factors for _, back, _, factors, _ in self._subsets)
        self._inverse_p = len(self._subsets) / np.maximum(seen, 1e-9).reshape(self._support.shape)

    def _prior_gradient(self, f: np.ndarray) -> np.ndarray:
        """Each pair is visited once."""
        prior, out = self._objective.prior.settings, np.zeros_like(f)
        for a, b in _PAIRS:
            difference = f[a] - f[b]
            below = prior.gamma * np.abs(difference) + f[a] + f[b] + prior.epsilon
            ratio = difference / below
            square = ratio * ratio
            odd = 2 * ratio - prior.gamma * ratio * np.abs(ratio)
            out[a] += odd - square
            out[b] -= odd + square
        return 2 * out

    def iterate(self, f: np.ndarray, k: int) -> np.ndarray:
        p, count = self._p, len(self._subsets)
        for j, (forward, back, counts, factors, background) in enumerate(self._subsets, k * count):
            dx, dy = np.gradient(f)
            mu = np.maximum(np.sqrt(dx * dx + dy * dy) / f.mean(), 0.01)
            nu = np.clip(mu.mean() / mu, p.nu1, p.nu2)
            ratios = counts / (factors * (forward @ f.ravel()) + background)
            gradient = (back @ (factors * (1 - ratios))).reshape(f.shape)
            gradient += self._objective.beta / count * self._prior_gradient(f)
            step = (p.rho * j + p.delta2) / (j + p.delta1) * p.lambda0 / (p.a * k + 1)
            f = f - step * nu * f * self._inverse_p * gradient
            f = np.where(f <= 0, p.t, f) * self._support
        return f


def _difference(ours: np.ndarray, theirs: np.ndarray) -> float:
    return float(np.linalg.norm(ours.ravel() - theirs.ravel()) / np.linalg.norm(theirs))


def beside_sparse_matrices() -> dict[str, float]:
    request = load_request("brain_high.yaml")
    problem = Problem(request, open_source(request, 1).load(0), 1)
    stage, system = problem.stages[0], problem.likelihood.system
    ours = Sdp(problem.objective, stage.subsets, sdp_parameters(problem, stage))
    baseline, state = SparseSdp(ours), ours.start(start_image(problem))
    for _ in range(5):
        state = ours.iterate(state)

    truth, views = (
        problem.images.truth * ours.support,
        np.concatenate([s.views for s in ours.subsets]),
    )
    lines = system.forward(truth, views)
    values = np.random.default_rng(0).random(lines.shape, np.float32)
    turns = [lambda: ours.iterate(state), lambda: baseline.iterate(state.image[..., 0], 5)]
    seconds, baseline_seconds = median_seconds(turns, 15)
    return {
        "projection_difference": _difference(
            lines, np.concatenate([matrix @ truth.ravel() for matrix in baseline.matrices])
        ),
        "adjoint_error": abs(dot(lines, values) / dot(truth, system.back(values, views)) - 1),
        "iterate_difference": _difference(turns[0]().image, turns[1]()),
        "iteration_seconds": seconds,
        "baseline_seconds": baseline_seconds,
        "speedup": baseline_seconds / seconds,
    }


def headline_command() -> dict[str, float]:
    headline = ("reconstruct", "--config", "brain_high.yaml", "--force")
    with tempfile.TemporaryDirectory() as name:
        folder, cache = Path(name), {"SDPRECON_CACHE": f"{name}/cache"}
        first, *warm = (run_command(headline, folder, cache) for _ in range(6))
        helps = [run_command(["--help"], folder) for _ in range(5)]
    return {
        "first_seconds": first.seconds,
        "warm_seconds": statistics.median(run.seconds for run in warm),
        "warm_megabytes": max(run.gigabytes for run in warm) * 1000,
        "help_seconds": statistics.median(run.seconds for run in helps),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--json", action="store_true")
    as_json = parser.parse_args().json
    # The commands go first: a child's peak memory starts from its parent's.
    results = headline_command() | beside_sparse_matrices()
    lines = (f"{name}: {value:.3g}" for name, value in results.items())
    print(json.dumps(results, indent=2) if as_json else "\n".join(lines))


if __name__ == "__main__":
    main()
