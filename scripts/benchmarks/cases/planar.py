"""The paper's 2D system: the headline command, and an iteration beside sparse matrices."""

from statistics import median

import numpy as np
from scipy import sparse

from benchmarks import commands, internals
from benchmarks.bench import Bench, Rows, Settings
from benchmarks.figures import difference
from benchmarks.timing import median_seconds

_PAIRS = (
    (np.s_[1:, :], np.s_[:-1, :]),
    (np.s_[:, 1:], np.s_[:, :-1]),
    (np.s_[1:, 1:], np.s_[:-1, :-1]),
    (np.s_[1:, :-1], np.s_[:-1, 1:]),
)


class SparseSdp:
    """SDP-P2 in NumPy, with a float32 CSR matrix for each subset and one for its transpose."""

    def __init__(self, solver: internals.Sdp) -> None:
        ray_matrix = internals.from_tests("plain_projectors.py").ray_matrix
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


def _beside_sparse_matrices(bench: Bench, settings: Settings) -> dict[str, float]:
    problem = internals.load_problem("brain_high.yaml", settings)
    stage, system = problem.stages[0], problem.likelihood.system
    ours = internals.Sdp(problem.objective, stage.subsets, internals.sdp_parameters(problem, stage))
    rival, state = SparseSdp(ours), ours.start(internals.start_image(problem))
    for _ in range(5):
        state = ours.iterate(state)
    turns = [lambda: ours.iterate(state).image, lambda: rival.iterate(state.image[..., 0], 5)]
    seconds, their_seconds = median_seconds(turns, bench.size(15, 1))

    truth = problem.images.truth * ours.support
    views = np.concatenate([subset.views for subset in ours.subsets])
    lines = system.forward(truth, views)
    rays = np.concatenate([matrix @ truth.ravel() for matrix in rival.matrices])
    values = np.random.default_rng(0).random(lines.shape, np.float32)
    products = [
        np.vdot(a.astype(float), b)
        for a, b in ((lines, values), (truth, system.back(values, views)))
    ]
    return {
        "The projection's difference from the 32-ray model, %": 100 * difference(lines, rays),
        "The error of the adjoint": abs(products[0] / products[1] - 1),
        "One SDP-P2 iteration on one thread, ms": 1000 * seconds,
        "The same with sparse matrices, ms": 1000 * their_seconds,
        "Times as fast": their_seconds / seconds,
        "The difference of those two iterates, %": 100 * difference(*(turn() for turn in turns)),
    }


def _headline_command(bench: Bench, settings: Settings) -> dict[str, float]:
    words = "reconstruct", "--config", "brain_high.yaml", "--force", *commands.sets(settings)
    cache = bench.size(bench.folder / "empty-cache", None)
    costs = [commands.ours(bench, *words, cache=cache) for _ in range(bench.size(6, 1))]
    helps = [commands.ours(bench, "--help") for _ in range(bench.size(5, 1))]
    seconds, gigabytes = np.median(costs[-5:], axis=0)
    return {
        "`sdprecon reconstruct --config brain_high.yaml`, s": seconds,
        "Its peak of memory, MB": 1000 * gigabytes,
        "The first time, compiling kernels and computing the reference, s": costs[0].seconds,
        "`sdprecon --help`, s": median(cost.seconds for cost in helps),
    }


def speed(bench: Bench) -> Rows:
    settings = bench.size({}, {"image.shape": 16, "output.reference": "none"})
    figures = _headline_command(bench, settings) | _beside_sparse_matrices(bench, settings)
    for name, value in figures.items():
        yield {"Figure": name, "Value": value}
