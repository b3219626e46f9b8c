"""The test of fit: whether an image explains the counts that it was made from.

At clinical sparsity most bins hold 0 or 1, and a single residual says nothing. So `sums` adds the
counts and their expected values up into cells and profiles, `checks` measures how far they differ,
and `causes` says what the likely mistake is. docs/when-the-fit-fails.md explains the figures.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sdprecon.evaluation.fit.causes import likely_causes
from sdprecon.evaluation.fit.checks import run_checks
from sdprecon.evaluation.fit.sums import Sums, add_up
from sdprecon.model.likelihood import Likelihood
from sdprecon.model.measurement import Measurement


@dataclass(frozen=True, eq=False)
class Fit:
    """`record` is the `fit` of run.json, and `sums` is what its picture shows."""

    record: dict[str, Any]
    sums: Sums


def judge_fit(
    likelihood: Likelihood, data: Measurement, image: np.ndarray, in_air: np.ndarray | None = None
) -> Fit:
    """Test an (x, y, z) image against `data`, which still has the counts that miss the image.

    `in_air` marks the (views, bins) whose lines miss the body, where the attenuation tells that.
    """
    sums = add_up(likelihood, data, image)
    checks = run_checks(sums, in_air)
    ok = all(check.ok for check in checks.values())
    causes = [] if ok else likely_causes(checks, sums, data)
    return Fit(
        {
            "ok": ok,
            "causes": [cause._asdict() for cause in causes],
            "checks": {name: check.record() for name, check in checks.items()},
            "dispersion": float(f"{sums.bin_noise.dispersion:.3g}"),
            "views": len(sums.views),
        },
        sums,
    )


def verdict_text(record: dict[str, Any], where: str = "") -> str:
    """Say in words what a failed fit's record holds, with a line for each likely cause."""
    lines = [f"  - {cause['cause']}: {cause['advice']}" for cause in record["causes"]]
    return "\n".join([f"The image does not explain the counts{where}. Likely causes:", *lines])
