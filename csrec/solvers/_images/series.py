"""The prior of a series: local low rank along time, and then patches.

Low rank suits frames that mix a few pictures, as in contrast, echoes and slight motion. It smears
what moves fast, which patches can follow from frame to frame. The held-out rows set its share.
"""

from collections.abc import Callable

import numpy as np

from csrec._core.linalg import row_norms
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array, as_single
from csrec.operators._algebra.series import are_sampled_alike
from csrec.operators._base.engine import Engine
from csrec.solvers._base.block import mix_shared
from csrec.solvers._images import low_rank
from csrec.solvers._images.groups import Style
from csrec.solvers._images.picture import Picture
from csrec.solvers._images.prior import Patches

# Singular values are halved at those of a noise of this many thresholds in each real part.
# bench/tune_images.py compares it and the next with their neighbours.
_CUTOFF_OVER_THRESHOLD = 0.3
# Low rank leaves less for the patches to do, so at its full share their threshold is this much
# lower.
_PATCH_RELIEF = 0.5
# Low rank has this share before anything is learned.
_FIRST_SHARE = 0.5
# The share is set anew once in this many passes, since that takes two products with A.
_LEARNING_INTERVAL = 4
# It then moves this much of the way to the best, which is noisy.
_LEARNING_RATE = 0.7


class Series(Patches):
    def __init__(self, picture: Picture, offset: complex, engine: Engine) -> None:
        # Frames that are sampled alike have the same flaws, which would only confirm each other.
        frames = engine.frames()
        super().__init__(picture, offset, not (frames and are_sampled_alike(frames)))
        self.share = _FIRST_SHARE
        # The last noisy series, and what low rank alone made of it.
        self._last: tuple[Array, Array] | None = None

    def _of_low_rank(self, x: Array, threshold: float, work: Workspace) -> Array:
        noisy = x.astype(as_single(x.dtype), copy=False)
        clean, parts = np.empty_like(noisy), 1 + (x.dtype.kind == "c")
        noise = _CUTOFF_OVER_THRESHOLD * threshold * parts**0.5
        source, target = map(self.picture.stacked, (noisy, clean))
        low_rank.clean(source, target, noise, self.passes, work)
        return clean.astype(x.dtype, copy=False)

    def __call__(
        self, x: Array, threshold: float, style: Style, work: Workspace, guide: Array
    ) -> Array:
        self._last = x, (low := self._of_low_rank(x, threshold, work))
        mixed = mix_shared((1 - self.share, x), (self.share, low), work=work)
        return super().__call__(
            mixed, threshold * (1 - _PATCH_RELIEF * self.share), style, work, guide
        )

    def learn(self, misses: Callable[[Array], Array]) -> None:
        if self._last is None or self.passes % _LEARNING_INTERVAL:
            return
        without, with_all = map(misses, self._last)
        change = without - with_all
        if energy := float(row_norms.inner(change, change)[0]):
            best = float(row_norms.inner(change, without)[0]) / energy
            self.share = float(np.clip(self.share + _LEARNING_RATE * (best - self.share), 0, 1))
