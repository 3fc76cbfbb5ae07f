"""Times adelie on a path. It needs NumPy 1, so it runs in an environment of its own.

    python adelie_peer.py problem.npz

It prints the best time, in seconds, at the loosest tolerance that reaches the objectives.
"""

import sys
import time

import adelie
import numpy as np

_SECONDS = 1.5


def main() -> None:
    problem = dict(np.load(sys.argv[1]))
    A, y, lams, starts, weights = (
        problem[name] for name in ("A", "y", "lams", "starts", "weights")
    )
    options = {"groups": starts, "penalty": weights, "lmda_path": lams / len(y), "intercept": False}
    options |= {"early_exit": False, "progress_bar": False, "n_threads": 1, "max_iters": 10**7}

    def solve(tolerance: float) -> tuple[float, bool]:
        start = time.perf_counter()
        betas = adelie.grpnet(A, adelie.glm.gaussian(y), tol=tolerance, **options).betas
        seconds, X = time.perf_counter() - start, betas.toarray().T
        sizes = weights @ np.sqrt(np.add.reduceat(X**2, starts))
        objectives = ((y[:, None] - A @ X) ** 2).sum(axis=0) / 2 + lams * sizes
        return seconds, bool((objectives <= problem["bounds"]).all())

    tolerance = next(t for t in 10.0 ** -np.arange(6, 16, 0.5) if solve(t)[1])
    times: list[float] = []
    while sum(times) < _SECONDS or len(times) < 3:
        times.append(solve(tolerance)[0])
    print(min(times))


if __name__ == "__main__":
    main()
