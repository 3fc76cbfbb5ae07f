"""How much noise a picture has, and how wrong a recovered one is."""

import functools
import math

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from csrec._core.linalg import row_norms
from csrec._runtime.memory import Workspace
from csrec._runtime.threads import share_out
from csrec._runtime.types import Array, DType, as_real, real_view
from csrec.solvers._images.consistency import ERROR_PROBE_EFFORT, Projection, Split
from csrec.solvers._images.job import Job
from csrec.solvers._images.prior import Picture

# This is the median of |z| for a standard normal z.
_NORMAL_MEDIAN_ABS = 0.6745
# A value under this share of the largest counts as zero. It is about eight times the machine
# epsilon of single precision.
_ZERO_RTOL = 1e-6
# The error estimate pools frequencies in at most this many shells, by their distance from zero.
# More would follow the error's spectrum more closely, but each would be noisier.
_MAX_SHELLS = 8
# There is only one shell for every this many held-out samples, so that each has enough to average.
_MIN_HELD_OUT_PER_SHELL = 40
# A shell's openness is the share of a white probe's energy there that the kept rows do not
# determine. A shell's error density caps that of higher shells only if its openness is over this
# share of the mean, since a shell that is mostly measured says nothing about the others.
_MIN_RELATIVE_OPENNESS = 0.7
# A shell counts as unmeasured if its openness is over this. The held-out samples then see too
# little of it, so its error is extrapolated from the image's spectrum.
_UNMEASURED_OPENNESS = 0.92
# In unmeasured shells the image's power is taken to fall as frequency to minus this power, as that
# of an image with sharp edges does.
_SPECTRUM_DECAY_EXPONENT = 3
# The prior is taken to miss this share of that power, and to infer the rest.
_UNMEASURED_ERROR_SHARE = 0.5
# The noise that reaches the image is taken to be this / rho times its energy in the kept rows,
# since a lower rho follows the data more closely.
_NOISE_PASS_FACTOR = 0.03
# Below this many entries an FFT takes less time than waking a thread does.
_THREADS_MIN_ENTRIES = 1 << 14


def nonzero(values: Array) -> Array:
    """A mask of what is more than rounding error."""
    sizes = np.abs(values)
    return np.asarray(sizes > _ZERO_RTOL * sizes.max())


def noise_level(x: Array, picture: Picture) -> float:
    """The noise's standard deviation in each real part, from the median of fourth differences.

    Few of those cross an edge. Zeros are left out, such as a masked background or the imaginary
    part of a real image, since they have no noise.
    """
    rough = real_view(x).reshape(*picture.shape, -1)
    noised, gain = nonzero(rough), 1.0
    for axis in picture.axes:
        order = min(picture.shape[axis] - 1, 4)
        rough = np.diff(rough, order, axis)
        noised = np.asarray(sliding_window_view(noised, order + 1, axis).all(axis=-1))
        gain *= math.comb(2 * order, order) ** 0.5
    if gain == 1 or not noised.any():
        return 0.0
    return float(np.median(np.abs(rough[noised]))) / (_NORMAL_MEDIAN_ABS * gain)


@functools.lru_cache(maxsize=2)
def _shells(picture: Picture, count: int) -> Array:
    """A label for each frequency, by its distance from zero."""
    squares = (
        np.fft.fftfreq(size) ** 2 * (a in picture.axes) for a, size in enumerate(picture.shape)
    )
    radius = np.sqrt(sum(np.ix_(*squares)))
    return np.asarray(np.minimum(2 * count * radius, count - 1), np.uint8).ravel()


def _powers(signals: list[Array], picture: Picture, count: int, work: Workspace) -> Array:
    """The energy of each signal in each shell."""
    labels, powers = _shells(picture, count), np.empty((len(signals), count))

    def one(i: int, _: Workspace) -> None:
        spectrum = scipy.fft.fftn(
            signals[i].reshape(picture.shape), axes=picture.axes, norm="ortho"
        )
        powers[i] = np.bincount(labels, np.abs(spectrum).ravel() ** 2, count)

    share_out(one, len(signals), work, labels.size >= _THREADS_MIN_ENTRIES)
    return powers


def signs(length: int, dtype: DType, rng: np.random.Generator) -> Array:
    """A row in which each real part is 1 or -1."""
    parts = length * (1 + (dtype.kind == "c"))
    bits = np.unpackbits(np.frombuffer(rng.bytes(-(-parts // 8)), np.uint8), count=parts)
    return (2 * bits.view(np.int8) - 1).astype(as_real(dtype)).view(dtype)[None]


def relative_error(job: Job, x: Array, split: Split, rho: float) -> float:
    """Estimate the relative error of an x that was fitted without the held-out samples.

    What those miss is an uneven sample of the error, since sampling favours low frequencies. So the
    error is taken to be white within each shell of frequencies, and a white probe shows how much of
    a shell the held-out samples see, and how much the others leave open.
    """
    kept, held, picture, y, noise = split.kept, split.held, job.picture, job.y, job.noise
    count = int(np.clip(held.engine.shape[0] // _MIN_HELD_OUT_PER_SHELL, 1, _MAX_SHELLS))
    labels, rng = _shells(picture, count), np.random.default_rng(0)

    def seen(r: Array) -> Array:
        return held.system.backward(r, np.empty_like(x))

    def white(length: int) -> Array:
        return signs(length, x.dtype, rng) / math.sqrt(1 + (x.dtype.kind == "c"))

    missed, probe = held.system.residual(held.of(y), x), white(x.shape[1])
    if noise is None:  # what the fit leaves is a little less than the noise
        left = kept.system.residual(kept.of(y), x)
        noise = float(left.norm[0]) ** 2 / left.rows.size
    # An error lies mostly where the fit leaves x open.
    probe = Projection(kept, np.zeros_like(y), rho)((1, probe), effort=ERROR_PROBE_EFFORT)
    image = held.system.forward(probe, np.empty_like(missed.rows))
    signals = [probe, seen(missed.rows), seen(image), seen(white(missed.rows.size)), x]
    room, observed, response, hiss, content = _powers(signals, picture, count, held.system.work)
    signal = np.maximum(observed - noise * hiss, 0.15 * observed)
    sizes = np.maximum(np.bincount(labels, minlength=count), 1)
    known = response > 1e-3 * response.max() * sizes / len(labels)
    density = np.where(known, signal / np.where(known, response, 1), np.inf)
    # An error does not grow with frequency, and a shell that nothing saw is like the one before.
    # One that is mostly measured says nothing about the others.
    telling = room > _MIN_RELATIVE_OPENNESS * room.sum() / len(labels) * sizes
    density = np.minimum(density, np.minimum.accumulate(np.where(telling, density, np.inf)))
    # Where next to nothing is measured, the error is like the image there, whose spectrum falls.
    if (blind := room > _UNMEASURED_OPENNESS * sizes).any() and not blind[0]:
        last = int(np.argmax(blind)) - 1
        falling = ((last + 0.5) / (np.arange(count) + 0.5)) ** _SPECTRUM_DECAY_EXPONENT
        density[blind] = _UNMEASURED_ERROR_SHARE * content[last] / sizes[last] * falling[blind]
    error = float(np.where(np.isfinite(density), density, 0) @ room)
    error += noise * kept.engine.shape[0] * _NOISE_PASS_FACTOR / max(rho, 1e-30)
    return min(float(np.sqrt(error) / max(row_norms.norms(x)[0], 1e-300)), 1.0)
