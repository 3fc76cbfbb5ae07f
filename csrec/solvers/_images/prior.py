"""The prior of `recover_image`, as a denoiser of flat signals."""

import abc
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy.fft

from csrec._core.linalg import row_norms
from csrec._runtime import checks
from csrec._runtime.memory import Workspace
from csrec._runtime.threads import share_out
from csrec._runtime.types import Array, as_single
from csrec.solvers._images import groups
from csrec.solvers._images.picture import Picture

Denoiser: TypeAlias = Callable[[Array, float], object]

# A complex image is taken to have a constant phase if |Σ x²| ≥ this × Σ |x|². The ratio is one for
# a real image times any phase, and the margin allows for noise.
_CONSTANT_PHASE_COHERENCE = 0.97
# Otherwise its phase is that of the image blurred twice by a box of this radius in pixels. A wider
# blur would be less noisy, but could not follow a phase that turns quickly.
_PHASE_BLUR_RADIUS = 3.0
# The phase changes slowly, so it is estimated anew only once in this many passes.
# bench/tune_images.py compares the interval with its neighbours.
_PHASE_UPDATE_INTERVAL = 8
# A region fades to nothing if its mean size is under this many thresholds. More would also take
# faint tissue out of noisy scans.
_FAINT_OVER_THRESHOLD = 0.15
# That mean is over this many pixels along each axis.
_FAINT_WINDOW = 5
# Passes move the grid of patches by these (row, column) shifts in turn; each hexadecimal digit is 4
# × row + column. All 16 occur, and consecutive ones are far apart so that their artefacts differ.
_GRID_SHIFTS = [divmod(int(digit, 16), 4) for digit in "0a285f7d1b394e6c"]


_NO_PHASE = np.ones((1, 1, 1), np.float32)


class Prior(abc.ABC):
    """It sees a row from which a constant `offset` has been taken."""

    @abc.abstractmethod
    def __call__(
        self, x: Array, threshold: float, style: groups.Style, work: Workspace, guide: Array
    ) -> Array:
        """A cleaner x, as a new row. The `guide` is the last estimate."""

    def learn(self, misses: Callable[[Array], Array]) -> None:  # noqa: B027
        """Adapt to the held-out rows, given a way to find what an image `misses` of them."""


class Patches(Prior):
    """Similar patches explain each other. It keeps count of its passes, to vary them."""

    def __init__(self, picture: Picture, offset: complex, across_frames: bool = False) -> None:
        self.picture, self._offset, self.passes = picture, offset, 0
        self._frames_are_slices = across_frames and len(picture.grid) == 2
        self._phases: dict[tuple[int, ...], Array] = {}
        # Brightness first, and then differences of colour.
        self._mixing = scipy.fft.dct(
            np.eye(picture.colours, dtype=np.float32), norm="ortho", axis=0
        )
        # The patches of a volume lie across each axis in turn.
        grid = picture.grid
        self._across = (
            [a for a in range(3) if min(np.delete(grid, a)) >= min(8, sorted(grid)[1])]
            if len(grid) == 3
            else [0]
        )

    def _volumes(self, x: Array) -> Array:
        """A stacked view. Flat frames may be its slices, so that patches are matched across
        them."""
        stacked = self.picture.stacked(x)
        return stacked.swapaxes(1, 2) if self._frames_are_slices else stacked

    def _planes(self, x: Array) -> Array:
        """Those, in single precision. A phase is that of the whole image."""
        x = x + self._offset if x.dtype.kind == "c" and self._offset else x
        planes = self._volumes(x.astype(as_single(x.dtype), copy=False))
        return planes @ self._mixing.T if self.picture.colours > 1 else planes

    def __call__(
        self, x: Array, threshold: float, style: groups.Style, work: Workspace, guide: Array
    ) -> Array:
        noisy, guides = self._planes(x), self._planes(guide) if style.guided else None
        clean = self._volumes(row := np.empty(x.shape, noisy.dtype))
        axis = self._across[self.passes % len(self._across)]
        order = (axis, *(a for a in range(3) if a != axis))
        how = groups.Pass(threshold, _GRID_SHIFTS[self.passes % len(_GRID_SHIFTS)], style)
        for at in np.ndindex(noisy.shape[:2]):
            # Without its smooth phase, nearly all of a complex image is in its real part.
            if x.dtype.kind == "c" and self.passes % _PHASE_UPDATE_INTERVAL == 0:
                self._phases[at] = _smooth_phase(noisy[at][..., 0], len(self.picture.grid), work)
            phase = self._phases.get(at, _NO_PHASE).transpose(order)
            source, target = (each[at].transpose(3, *order) for each in (noisy, clean))
            guiding = None if guides is None else guides[at].transpose(3, *order)
            groups.clean(source, phase, target, how, work, guiding)
        if self.picture.colours > 1:
            clean[...] = clean @ self._mixing
        self.passes += 1
        row = row.astype(x.dtype, copy=False)
        return row - self._offset if x.dtype.kind == "c" and self._offset else row


def _smooth_phase(image: Array, dimensions: int, work: Workspace) -> Array:
    """The phase of a volume, as factors of modulus one: a single one, or one for each pixel. It is
    smooth along the last so many `dimensions`."""
    from scipy.ndimage import uniform_filter

    image = np.ascontiguousarray(image)
    # Not by BLAS, whose threads would go on spinning.
    square = complex(np.einsum("ijk,ijk", image, image))
    if abs(square) >= _CONSTANT_PHASE_COHERENCE * row_norms.norms(image.reshape(1, -1))[0] ** 2:
        return np.full((1, 1, 1), np.exp(0.5j * np.angle(square)), image.dtype)
    pieces = image.reshape(-1, *image.shape[-dimensions:])
    width = [2 * int(_PHASE_BLUR_RADIUS) + 1 if size > 1 else 1 for size in pieces.shape[1:]]
    phase = np.ones_like(pieces)

    def one(i: int, _: Workspace) -> None:
        parts = pieces[i].view(np.float32).reshape(*pieces.shape[1:], 2)
        blurred = uniform_filter(uniform_filter(parts, [*width, 1]), [*width, 1])
        size = np.abs(smooth := blurred.view(image.dtype)[..., 0])
        np.divide(smooth, size, out=phase[i], where=size > 1e-30)

    share_out(one, len(pieces), work)
    return phase.reshape(image.shape)


class OnDark(Prior):
    """Another prior, after which faint regions fade. Coils whose maps go on beyond the object can
    hide smooth blots there, which patches would keep."""

    def __init__(self, prior: Prior, picture: Picture, offset: complex) -> None:
        self._prior, self._picture, self._offset = prior, picture, offset

    def __call__(
        self, x: Array, threshold: float, style: groups.Style, work: Workspace, guide: Array
    ) -> Array:
        from scipy.ndimage import uniform_filter

        image = self._prior(x, threshold, style, work, guide) + self._offset
        sizes, faint = np.abs(image).reshape(self._picture.shape), _FAINT_OVER_THRESHOLD * threshold
        level = uniform_filter(sizes, _FAINT_WINDOW, axes=self._picture.axes).reshape(x.shape)
        return np.asarray(
            image * (1 - (faint / np.maximum(level, faint)) ** 2) - self._offset, x.dtype
        )


class Supplied(Prior):
    """The caller's denoiser, which sees the image in the caller's units: x times `unit`."""

    def __init__(
        self, denoiser: Denoiser, shape: tuple[int, ...], unit: float, offset: complex
    ) -> None:
        self._denoiser, self._shape, self._unit, self._offset = denoiser, shape, unit, offset

    def __call__(
        self, x: Array, threshold: float, style: groups.Style, work: Workspace, guide: Array
    ) -> Array:
        parts = 1 + (x.dtype.kind == "c")
        sigma = self._unit * threshold / groups.THRESHOLD_OVER_NOISE * math.sqrt(parts)
        returned = self._denoiser((x.reshape(self._shape) + self._offset) * self._unit, sigma)
        clean = checks.finite_array("the result of denoiser", returned)
        if clean.shape != self._shape or (clean.dtype.kind == "c" and parts == 1):
            raise ValueError(
                f"denoiser must return an image like the one that it gets, {x.dtype} of shape "
                f"{self._shape}, got {clean.dtype} of shape {clean.shape}"
            )
        return np.ascontiguousarray(clean / self._unit - self._offset, x.dtype).reshape(x.shape)
