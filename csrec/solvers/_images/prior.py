"""The prior of `recover_image`, as a denoiser of flat signals."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.fft

from csrec._core.linalg import row_norms
from csrec._runtime import checks
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array, as_single
from csrec.solvers._images import groups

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
# Passes move the grid of patches by these (row, column) shifts in turn; each hexadecimal digit is 4
# × row + column. All 16 occur, and consecutive ones are far apart so that their artefacts differ.
_GRID_SHIFTS = [divmod(int(digit, 16), 4) for digit in "0a285f7d1b394e6c"]


class Picture(NamedTuple):
    """How a flat x is laid out."""

    shape: tuple[int, ...]
    # Two or three axes, and the colours that follow them.
    grid: tuple[int, ...]
    colours: int

    @classmethod
    def of(cls, shape: tuple[int, ...], may_be_coloured: bool = True) -> "Picture":
        coloured = may_be_coloured and len(shape) > 2 and shape[-1] in (3, 4)
        grid = tuple(size for size in shape[: len(shape) - coloured] if size > 1)
        if len(shape) < 2 or len(grid) > 3:
            raise ValueError(
                f"shape must have two or three axes, and perhaps one of 3 or 4 colours, got "
                f"{shape}; pass it if A is a matrix or another library's operator"
            )
        return cls(shape, (1,) * (2 - len(grid)) + grid, shape[-1] if coloured else 1)

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes of `shape` that are not colour."""
        return tuple(range(len(self.shape) - (self.colours > 1)))


class Prior(abc.ABC):
    """It sees a row from which a constant `offset` has been taken."""

    @abc.abstractmethod
    def __call__(
        self, x: Array, threshold: float, style: groups.Style, work: Workspace, guide: Array
    ) -> Array:
        """A cleaner x, as a new row. The `guide` is the last estimate."""


class Patches(Prior):
    """Similar patches explain each other. It keeps count of its passes, to vary them."""

    def __init__(self, picture: Picture, offset: complex) -> None:
        self.picture, self._offset, self._passes = picture, offset, 0
        self._phase: Array = np.ones((1, 1, 1), np.float32)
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

    def _planes(self, x: Array) -> Array:
        """(slice, row, column, colour), in single precision. A phase is that of the whole image."""
        shape = (*(1,) * (3 - len(self.picture.grid)), *self.picture.grid, self.picture.colours)
        x = x + self._offset if x.dtype.kind == "c" and self._offset else x
        planes = x.reshape(shape).astype(as_single(x.dtype), copy=False)
        return planes @ self._mixing.T if self.picture.colours > 1 else planes

    def __call__(
        self, x: Array, threshold: float, style: groups.Style, work: Workspace, guide: Array
    ) -> Array:
        noisy = self._planes(x)
        # Without its smooth phase, nearly all of a complex image is in its real part.
        if x.dtype.kind == "c" and self._passes % _PHASE_UPDATE_INTERVAL == 0:
            self._phase = _smooth_phase(noisy[..., 0])
        axis = self._across[self._passes % len(self._across)]
        order, clean = (axis, *(a for a in range(3) if a != axis)), np.empty_like(noisy)
        how = groups.Pass(threshold, _GRID_SHIFTS[self._passes % len(_GRID_SHIFTS)], style)
        source, target = (each.transpose(3, *order) for each in (noisy, clean))
        guiding = self._planes(guide).transpose(3, *order) if style.guided else None
        groups.clean(source, self._phase.transpose(order), target, how, work, guiding)
        clean = clean @ self._mixing if self.picture.colours > 1 else clean
        self._passes += 1
        clean = clean.astype(x.dtype, copy=False).reshape(x.shape)
        return clean - self._offset if x.dtype.kind == "c" and self._offset else clean


def _smooth_phase(image: Array) -> Array:
    """The image's smooth phase, as factors of modulus one: a single one, or one for each pixel."""
    from scipy.ndimage import uniform_filter

    image = np.ascontiguousarray(image)
    # Not by BLAS, whose threads would go on spinning.
    square = complex(np.einsum("ijk,ijk", image, image))
    if abs(square) >= _CONSTANT_PHASE_COHERENCE * row_norms.norms(image.reshape(1, -1))[0] ** 2:
        return np.full((1, 1, 1), np.exp(0.5j * np.angle(square)), image.dtype)
    width = [2 * int(_PHASE_BLUR_RADIUS) + 1 if size > 1 else 1 for size in image.shape]
    parts = image.view(np.float32).reshape(*image.shape, 2)
    blurred = uniform_filter(uniform_filter(parts, [*width, 1]), [*width, 1]).view(image.dtype)[
        ..., 0
    ]
    size = np.abs(blurred)
    return np.asarray(np.divide(blurred, size, out=np.ones_like(blurred), where=size > 1e-30))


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
