"""Holding an image to its measurements, and holding some of those out."""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from csrec._core.linalg import row_norms
from csrec._runtime.memory import Workspace
from csrec._runtime.types import Array
from csrec.operators._algebra.composites import Product, any_rows, some_rows
from csrec.operators._algebra.pointwise import DiagonalEngine
from csrec.operators._base.multiplier import Multiplier
from csrec.solvers._analysis.conjugate import Effort
from csrec.solvers._analysis.linear_step import Normal
from csrec.solvers._base.block import mix
from csrec.solvers._base.system import System
from csrec.solvers._evidence import holdout
from csrec.solvers._images.picture import Picture
from csrec.solvers._images.pixels import Picks

# This share of the single samples is held out. It is small so that the threshold which suits the
# rest also suits them all.
_HELD_OUT_SHARE = 0.05
# At least this many are held out, if that is under a quarter of those that may be, since the risk
# on fewer is too noisy.
_MIN_HELD_OUT = 40
# At most this many are held out, since they already give the risk to under 1%.
_MAX_HELD_OUT = 20_000
# The gaps have a shape if a unit like them has at least this many samples.
_MIN_SAMPLES_PER_UNIT = 2
# This share of such units is held out too. Each costs the search more than single samples do.
_GAP_SHARE = 0.03
# There are at least this many, since the rows of one unit miss alike.
_MIN_GAPS = 2
# Among pixels there are at least this many, since they also choose how the gaps are filled.
_MIN_PIXEL_GAPS = 4
# The risk is hypot(h, this × max(h − k, 0)), for the root mean square residuals h on held-out rows
# and k on like kept rows. The second part charges for fitted noise, which h cannot see.
# bench/tune_images.py compares the weight with its neighbours.
_OVERFITTING_WEIGHT = 0.35
# Frequencies up to this are coarse. Their period is about four patches or more, so that patches
# cannot restore them.
_COARSE_CYCLES_PER_PIXEL = 0.03
# So are those up to this many cycles across the image, so that a small image has some too.
_COARSE_CYCLES_PER_IMAGE = 2.5
# A blur's median gain is under this share of its mean.
_MAX_STOP_BAND_GAIN = 0.05
# Rows are orthogonal if their products agree with that to this share, which allows for rounding.
_ORTHOGONAL_RTOL = 1e-4
# An ordinary linear step can be rough, since it starts from the last. bench/tune_images.py compares
# this effort and the next with their neighbours.
_STEP_EFFORT = Effort(0.3, 4)
# With more than two coils a product is slow and the preconditioner good, so fewer steps are taken.
_COIL_STEP_EFFORT = Effort(0.4, 2)
# Where a blur loses the rim the preconditioner, which wraps around, is poor there.
_RIM_STEP_EFFORT = Effort(0.15, 8)
# A stored matrix may have a few huge eigenvalues that its preconditioner leaves out, so its linear
# step is solved closely. So is that of any operator in which probing has found some.
_MATRIX_STEP_EFFORT = Effort(0.03, 20)


class Measurements:
    """Some rows of the system, perhaps whitened, and their normal equations."""

    def __init__(
        self,
        system: System,
        shape: tuple[int, ...],
        picks: Picks | None,
        rows: Array | None = None,
        origin: "Measurements | None" = None,
        is_uneven: bool = False,
    ) -> None:
        """`system` has only these `rows`. They are nearly those of their `origin`, if any.
        They are uneven if some were given more weight than others."""
        self.is_uneven = is_uneven
        self.system, self.engine, self.shape = system, system.engine, shape
        self.picks, self.rows, self._origin = picks, rows, origin
        self.normal = Normal(self.engine, float(system.scale[0]), shape, system.dtype)

    def some(self, mask: Array) -> "Measurements":
        rows = np.flatnonzero(mask)
        # Among pixels a row that reads nothing, such as an imaginary part, is parted from its twin.
        system = self.system.with_engine((any_rows if self.picks else some_rows)(self.engine, rows))
        return Measurements(system, self.shape, self.picks and self.picks.taken(rows), rows, self)

    def whitened(self, weights: Array | None) -> "Measurements":
        """The weights are for all the rows, and have a mean square of about one."""
        if weights is None:
            return self
        weights = weights if self.rows is None else weights[self.rows]
        engine = Product(DiagonalEngine(weights).at_any_precision(), self.engine)
        picks = self.picks and self.picks._replace(factors=self.picks.factors * weights)
        system, is_uneven = (
            self.system.with_engine(engine),
            len(np.unique(weights[weights > 0])) > 1,
        )
        return Measurements(system, self.shape, picks, self.rows, self, is_uneven)

    @cached_property
    def exact(self) -> Multiplier | None:
        """A^H A, if it is a multiplier."""
        if self.picks:
            return Multiplier(self.picks.gains(self.engine.shape[1]))
        return self.normal.exact if self._origin is None or self.engine.multiplier else None

    @cached_property
    def frames(self) -> list["Measurements"]:
        """Those of each frame, if each has rows of its own and they need solving for."""
        engines = [] if self.exact else self.engine.frames() or []
        count, *shape = self.shape
        if [each.shape[1] for each in engines] != count * [math.prod(shape)]:
            return []
        origins = self._origin.frames if self._origin else []
        return [
            Measurements(self.system.with_engine(engine), tuple(shape), None, origin=origin)
            for engine, origin in itertools.zip_longest(engines, origins)
        ]

    @cached_property
    def row_energies(self) -> Array | None:
        """The diagonal of A A^H, if that is all of it and A^H A is not as simple. It is found by
        probing, so that a matrix or another library's operator is recognised too."""
        engine, (m, n) = self.engine, self.engine.shape
        ruled_out = self._origin and self._origin.row_energies is None
        if m >= n or engine.coils > 1 or self.exact or ruled_out or engine.nearest_multiplier():
            return None
        signs = np.random.default_rng(0).choice([-1, 1], m)
        probes, work = np.array([np.ones(m), signs], self.system.dtype), Workspace()
        spread = engine.backward(self.normal.scale * probes, np.empty((2, n), probes.dtype), work)
        ones, signed = engine.forward(self.normal.scale * spread, probes, work)
        slack = _ORTHOGONAL_RTOL * np.abs(ones).max()
        return ones.real.clip(0) if np.abs(signed - signs * ones).max() <= slack else None

    @cached_property
    def known(self) -> Array:
        """A mask of the pixels that are read, for rows that each read one."""
        assert self.exact is not None
        return np.asarray(self.exact.gains.reshape(self.shape) > 0)

    @property
    def _likeness(self) -> "Measurements":
        """Those whose multiplier stands for these, so that no operator is probed twice."""
        return self if self._origin is None or self._knows_itself else self._origin._likeness

    @cached_property
    def _knows_itself(self) -> bool:
        return bool(self.exact or self.engine.nearest_multiplier())

    @cached_property
    def _blur(self) -> Multiplier | None:
        """The pass band of a blur that loses its rim looks like a few huge eigenvalues. Unlike
        patterns of zeros and ones, it gives a picture, or has next to no gain elsewhere."""
        if (found := self.normal.probed) is None or self.engine.output_shape:
            return found
        return found if np.median(found.gains) < _MAX_STOP_BAND_GAIN * found.gains.mean() else None

    @property
    def near(self) -> Multiplier:
        """A^H A, or a multiplier that is like it."""
        like = self._likeness
        return like.exact or like._blur or like.normal.near

    @property
    def loses_rim(self) -> bool:
        """Whether the rows are a picture that is smaller than the image, as behind a valid blur."""
        grid = self.engine.output_shape
        return (
            grid is not None
            and len(grid) == len(self.shape)
            and math.prod(grid) < self.engine.shape[1]
        )

    @property
    def effort(self) -> Effort:
        like = self._likeness
        has_outliers = not like.exact and like.normal.has_outliers and not like._blur
        if self.engine.explicit or self.engine.stored_entries or has_outliers:
            return _MATRIX_STEP_EFFORT
        if like.loses_rim:
            return _RIM_STEP_EFFORT
        return _COIL_STEP_EFFORT if self.engine.coils > 2 else _STEP_EFFORT

    @cached_property
    def usual_gain(self) -> float:
        """An eigenvalue of A^H A among those that carry the signal. Their mean over all is one."""
        if self.exact:
            gains = self.exact.gains
            seen = gains[gains > 1e-12 * gains.max()]
            return max(float(np.quantile(seen, 0.75)) if seen.size else 1, 1)
        # Coils spread a sample over several eigenvalues of falling size.
        return float(max(self.engine.shape[1] / self.engine.shape[0] * self.engine.coils**0.5, 1))

    @cached_property
    def coarse_gains(self) -> Array | None:
        """The gains of the frequencies that are too low for patches, if A^H A is like a filter."""
        if (near := self.near).grid is None:
            return None
        along = (
            np.fft.fftfreq(size) / max(_COARSE_CYCLES_PER_PIXEL, _COARSE_CYCLES_PER_IMAGE / size)
            for size in near.grid
        )
        return np.asarray(near.gains.reshape(near.grid)[np.ix_(*(abs(f) <= 1 for f in along))])

    @cached_property
    def strong_gain(self) -> float:
        """That of the coarse frequencies, if it is above the usual one."""
        gains = self.coarse_gains
        return max(self.usual_gain, 0.0 if gains is None else float(np.median(gains)))

    def of(self, y: Array) -> Array:
        return y if self.rows is None else np.ascontiguousarray(y[:, self.rows])

    def readings(self, y: Array) -> Array:
        """The image that has y at the pixels that are read, and zero elsewhere."""
        assert self.exact is not None
        b = self.system.backward(self.of(y), np.empty((1, self.engine.shape[1]), y.dtype))
        np.divide(b, self.exact.gains, out=b, where=self.exact.gains > 0, casting="same_kind")
        return b

    def residual(self, y: Array, x: Array, work: Workspace) -> Array:
        """y - Ax on these rows."""
        image = self.engine.forward(x, np.empty((1, self.engine.shape[0]), y.dtype), work)
        return mix((1, self.of(y)), (-self.normal.scale, image), out=image)

    def misfit(self, y: Array, x: Array, work: Workspace) -> float:
        return float(row_norms.norms(self.residual(y, x, work))[0])


class Risk(NamedTuple):
    """The root mean square residuals of the held-out rows, and of as many kept ones like them."""

    held: float
    kept: float

    @property
    def value(self) -> float:
        """It rises and falls with the error of x.

        What x misses of the held-out rows shows its error where nothing was measured. The noise
        that it has taken from the kept rows shows in how much less it misses of those.
        """
        return math.hypot(self.held, _OVERFITTING_WEIGHT * max(self.held - self.kept, 0))

    @property
    def leverage(self) -> float:
        """The share of a row's residual that the fit takes out, once the row is in it."""
        return max(1 - self.kept / self.held, 0) if self.held else 0


class Split(NamedTuple):
    """Two kinds of rows are left out of the `kept` ones.

    Single samples show the noise, and so the strength that the prior needs. Units in the shape of
    the gaps show the error. If the gaps have no shape, the single samples do both.
    """

    kept: Measurements
    held: Measurements
    # The single samples and as many like them that are kept, and a mask of the former.
    watched: Measurements
    is_held: Array
    # How many units the `held` rows are.
    units: int

    @property
    def has_gaps(self) -> bool:
        """Whether the `held` rows are in the shape of the gaps, and not the single samples."""
        return not np.array_equal(np.asarray(self.held.rows), self.singles)

    @property
    def singles(self) -> Array:
        """Their rows."""
        assert self.watched.rows is not None
        return np.asarray(self.watched.rows[self.is_held])

    def whitened(self, weights: Array | None) -> "Split":
        kept, held, watched = (part.whitened(weights) for part in self[:3])
        return Split(kept, held, watched, self.is_held, self.units)

    def risk(self, y: Array, x: Array, work: Workspace) -> Risk:
        """Of an x that was fitted to the kept rows."""
        squares = np.abs(self.watched.residual(y, x, work)[0]).astype(float) ** 2
        return Risk(*(math.sqrt(squares[some].mean()) for some in (self.is_held, ~self.is_held)))


class _Units(NamedTuple):
    """Labels for the rows: of single samples with their twins, and of units like the gaps."""

    lone: Array
    shaped: Array


def _units(everything: Measurements, picture: Picture) -> _Units:
    if (picks := everything.picks) is None:
        lone = holdout.numbered(everything.engine.samples())
        return _Units(lone, holdout.units_of(everything.engine, lone))
    blocks = np.full(everything.engine.shape[1], -1)
    blocks[everything.known.ravel()] = holdout.units_on_grid(everything.known)
    labels = picks.places // picture.colours, blocks[picks.places]
    return _Units(*(holdout.numbered(np.where(picks.factors != 0, each, -1)) for each in labels))


def split(everything: Measurements, picture: Picture, y: Array) -> Split | None:
    """Choose the rows to hold out of one signal. None if there are too few measurements."""
    lone, shaped = everything.system.kept.get_or_build("units", lambda: _units(everything, picture))
    # Where rows are like pixels, a strong one is as easy to predict as any other.
    like_pixels = everything.picks or everything.engine.output_shape
    energy = None if like_pixels else np.abs(y[0]).astype(float) ** 2
    share, gaps = min(_HELD_OUT_SHARE, _MAX_HELD_OUT / (lone.max() + 1)), np.zeros(len(lone), bool)
    if _MIN_SAMPLES_PER_UNIT * (shaped.max() + 1) <= lone.max():
        plan = holdout.Plan(_GAP_SHARE, _MIN_PIXEL_GAPS if everything.picks else _MIN_GAPS)
        gaps |= holdout.folds(shaped, plan, energy).any(axis=0)
    masks = holdout.folds(np.where(gaps, -1, lone), holdout.Plan(share, _MIN_HELD_OUT, 2), energy)
    if len(masks) < 2 or masks.sum(axis=1).min() < 2:
        return None
    singles, watched = masks[0], masks[0] | masks[1]
    kept, held = (
        everything.some(~(singles | gaps)),
        everything.some(gaps if gaps.any() else singles),
    )
    units = len(np.unique(shaped[gaps] if gaps.any() else lone[singles]))
    return Split(kept, held, everything.some(watched), singles[watched], units)
