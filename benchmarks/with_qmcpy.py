"""`european` at an RMS error of 5e-3 with QMCPy: `python -m benchmarks.with_qmcpy ESTIMATOR SEED`.

Its own option samples exact paths, which have no bias to remove, so it is given Milstein's on the same increments.
"""

import json
import sys
import time
from typing import Any

import numpy as np
import qmcpy

from solvers.arrays import Floats


def payoff(increments: Floats) -> Floats:
    h = 1 / increments.shape[-1]
    final = 100 * np.prod(1 + 0.05 * h + 0.2 * increments + 0.02 * (increments**2 - h), axis=-1)
    return np.exp(-0.05) * np.maximum(final - 100, 0)


class MilsteinCall(qmcpy.AbstractIntegrand):
    def __init__(self, sampler: Any, level: int | None = None) -> None:
        self.sampler, self.level, self.multilevel, self.parameters = sampler, level, level is not None, []
        # Principal components, QMCPy's default, serve Sobol' points; plain samples need only increments.
        self._plain = isinstance(sampler, qmcpy.IIDStdUniform)
        self.true_measure = (
            qmcpy.Gaussian(sampler, covariance=1 / sampler.d) if self._plain else qmcpy.BrownianMotion(sampler)
        )
        self.cost = sampler.d
        super().__init__(dimension_indv=(2,) * self.multilevel, dimension_comb=(2,) * self.multilevel, parallel=False)

    def g(self, t: Floats, **_: Any) -> Floats:
        increments = t if self._plain else np.diff(t, axis=-1, prepend=0)
        fine = payoff(increments)
        return np.stack([payoff(increments[..., ::2] + increments[..., 1::2]) if self.level else 0 * fine, fine])

    def dimension_at_level(self, level: int) -> int:
        return 2**level

    def _spawn(self, level: int, sampler: Any) -> "MilsteinCall":
        return MilsteinCall(sampler, level)


if __name__ == "__main__":
    quasi, seed = sys.argv[1] == "mlqmc", int(sys.argv[2])
    begun = time.perf_counter()
    points = qmcpy.DigitalNetB2(1, seed=seed, replications=16) if quasi else qmcpy.IIDStdUniform(1, seed=seed)
    value, _ = (qmcpy.CubMLQMC if quasi else qmcpy.CubMLMC)(
        MilsteinCall(points), rmse_tol=5e-3, levels_max=12
    ).integrate()
    print(json.dumps({"seconds": time.perf_counter() - begun, "estimate": float(value)}))
