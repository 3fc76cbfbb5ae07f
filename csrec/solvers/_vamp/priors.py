"""The mixtures from which VAMP starts to learn the distribution of the entries."""

from dataclasses import dataclass

import numpy as np

from csrec._runtime.types import Array


@dataclass(frozen=True)
class Prior:
    """Where EM starts: Gaussians beside the spike, relative to a nonzero entry's typical size."""

    weights: tuple[float, ...]
    means: tuple[float, ...]
    variances: tuple[float, ...]
    # The nonzero entries, as a multiple of m.
    fill: float = 0.3
    # Learn the weights separately for each half octave of positions. Coefficients in a wavelet
    # or cosine basis shrink, and spectra cluster, in a way that this captures.
    banded: bool = False
    # The iterations without progress that end a run. Near the limit of recovery, a run can wander
    # for long before it finds the signal.
    patience: int = 20
    # Damping: a message is this share of the new one, and the rest of the last one.
    fresh: float = 0.8

    def band_ends(self, n: int) -> Array:
        """Where each band of entries that share their mixture's weights ends."""
        edges = [size << power for power in range(3, 62) for size in (2, 3)] if self.banded else []
        return np.array([*(edge for edge in edges if edge < n), n], np.intp)


# For sparse signals of unknown values: Gaussians of three widths about zero, and two narrow ones at
# ±1 for entries of similar size.
GENERAL = Prior((0.3, 0.3, 0.05, 0.175, 0.175), (0, 0, 0, 1, -1), (0.05, 1, 10, 0.2, 0.2))
# For sparse signals whose nonzero entries are all near ±1 times one size.
TWO_LEVELS = Prior((0.5, 0.5), (1, -1), (0.01, 0.01), 0.27, patience=100)
# For signals with many small entries and a few large ones: Gaussians about zero, with variances
# that span over four decades.
COMPRESSIBLE = Prior((0.5, 0.3, 0.15, 0.04, 0.01), (0,) * 5, (1e-3, 0.01, 0.1, 2, 50), 2, True)
# This takes the place of `GENERAL` for nonnegative signals.
POSITIVE = Prior((0.4, 0.4, 0.2), (0.3, 0.9, 2), (0.03, 0.1, 1))
# The values of `vamp`'s `prior` argument.
BY_NAME = {"sparse": GENERAL, "two_levels": TWO_LEVELS, "compressible": COMPRESSIBLE}
