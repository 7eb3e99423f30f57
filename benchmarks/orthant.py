"""Time the orthant kernels, value and all derivatives, for each row: `python benchmarks/orthant.py [DIMENSION ...]`."""

import sys
import time

import numpy as np

from bayes_ldv._numerics.compiler import Array
from bayes_ldv._numerics.kernel import Kernel
from bayes_ldv._numerics.orthant.select import MAX_DIMENSION, orthant_kernel

ROWS = {2: 4096, 3: 4096, 4: 1024, 5: 256, 6: 256}


def microseconds(kernel: Kernel, limits: Array, correlations: Array) -> float:
    kernel(limits[:, :1], correlations)
    times: list[float] = []
    while len(times) < 2 or sum(times) < 0.15:
        start = time.perf_counter()
        kernel(limits, correlations)
        times.append(time.perf_counter() - start)
    return 1e6 * min(times) / limits.shape[1]


def likelihood(kernel: Kernel, matrix: Array, rows: int, rng: np.random.Generator) -> float:
    """Rows as a multivariate probit meets them at the true parameters: each with the signs of its own outcomes."""
    d, upper = len(matrix), np.triu_indices(len(matrix), 1)
    total, patterns = 0.0, 4
    for _ in range(patterns):
        index = rng.normal(size=(d, 200_000))
        signs = np.sign(index + np.linalg.cholesky(matrix) @ rng.normal(size=index.shape))
        pattern = signs[:, :1]
        limits = (pattern * index)[:, (signs == pattern).all(axis=0)][:, :rows]
        total += microseconds(kernel, limits, (matrix * pattern * pattern.T)[upper])
    return total / patterns


def main() -> None:
    print("Microseconds a row. Correlations are rho**|k - l|; 'uniform' has limits in (-3, 3) and -rho for rho.")
    print(f"{'d':>2} {'rho':>6} {'likelihood':>11} {'uniform':>11} {'limits -8':>11}")
    for d in map(int, sys.argv[1:] or range(2, MAX_DIMENSION + 1)):
        kernel, rows, upper = orthant_kernel(d), ROWS.get(d, 2), np.triu_indices(d, 1)
        lags = np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
        for rho in (0.3, 0.8, 0.99, 0.999) if d <= 4 else (0.5,):
            rng = np.random.default_rng(0)
            fitted = likelihood(kernel, rho**lags, rows, rng)
            uniform = microseconds(kernel, rng.uniform(-3, 3, (d, rows)), ((-rho) ** lags)[upper])
            tail = microseconds(kernel, rng.normal(-8, 1, (d, min(rows, 256))), (rho**lags)[upper])
            print(f"{d:2} {rho:6} {fitted:11.3f} {uniform:11.3f} {tail:11.3f}")


if __name__ == "__main__":
    main()
