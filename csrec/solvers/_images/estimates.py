"""How much noise a picture has, and how wrong a recovered one is."""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from csrec._runtime.memory import Workspace
from csrec._runtime.threads import share_out
from csrec._runtime.types import Array, DType, as_real, real_view
from csrec.solvers._evidence.estimate import Misses
from csrec.solvers._evidence.noise import NORMAL_MEDIAN_SIZE
from csrec.solvers._images.consistency import Measurements, Split
from csrec.solvers._images.job import Job
from csrec.solvers._images.picture import Picture
from csrec.solvers._images.projection import ERROR_PROBE_EFFORT, Projection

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
_UNMEASURED_OPENNESS = 0.8
# In unmeasured shells the image's power is taken to fall as frequency to minus this power, between
# that of textures and that of sharp edges.
_SPECTRUM_DECAY_EXPONENT = 2.5
# The prior is taken to miss this share of that power, and to infer the rest.
_UNMEASURED_ERROR_SHARE = 0.6
# But it is at most this many times what the held-out samples show there, since the prior infers
# nearly all of some images.
_MAX_UNSEEN_DENSITY = 3.0
# And it is at least this share of the usual, since those samples see so little.
_MIN_USUAL_SHARE = 0.15
# A mean that nothing measures is taken to have this share of the energy of the rest of the image.
_UNSEEN_MEAN_SHARE = 0.25
# Noise that the fit has taken in is counted at the gain of the strong frequencies, and this many
# times over, since the weaker ones magnify it.
_SEEN_ERROR_FACTOR = 2.0
# At least this share of the held-out misses is put down to error. Less cannot be told from chance.
_MIN_UNSEEN_SHARE = 0.03
# Below this many entries an FFT takes less time than waking a thread does.
_THREADS_MIN_ENTRIES = 1 << 14


def nonzero(values: Array) -> Array:
    """A mask of what is more than rounding error."""
    sizes = np.abs(values)
    return np.asarray(sizes > _ZERO_RTOL * sizes.max())


class Detail(NamedTuple):
    """Differences of high order, scaled so that they keep the deviation of white noise, and the
    mean of the pixels that each was taken from."""

    values: Array
    means: Array


def finest_detail(
    x: Array, picture: Picture, offset: complex, scales: Array | None = None
) -> Detail:
    """Fourth differences along each axis, of which few cross an edge. With `scales`, each is over
    its own deviation. Those of nothing but zeros are left out, such as a masked background or the
    imaginary part of a real image, since they have no noise."""
    from scipy.ndimage import correlate1d

    parts = real_view(x).reshape(*picture.shape, -1)
    noised = nonzero(real_view(x + offset)).reshape(parts.shape).astype(np.float32)
    variances = np.ones(1) if scales is None else scales.reshape(*picture.shape, 1) ** -2.0
    values, means, inner = parts, parts, [slice(None)] * parts.ndim
    for axis in picture.axes:
        order = min(picture.shape[axis] - 1, 4)
        taps = np.array([(-1) ** i * math.comb(order, i) for i in range(order + 1)], float)
        taps /= np.linalg.norm(taps)
        values = correlate1d(values, taps, axis)
        means, noised = (correlate1d(each, taps**2, axis) for each in (means, noised))
        variances = variances if scales is None else correlate1d(variances, taps**2, axis)
        inner[axis] = slice((order + 1) // 2, picture.shape[axis] - order // 2)
    kept = noised[*inner] > 0
    return Detail((values / np.sqrt(variances))[*inner][kept], means[*inner][kept])


def noise_level(x: Array, picture: Picture, offset: complex, scales: Array | None) -> float:
    """The noise's standard deviation in each real part."""
    values = finest_detail(x, picture, offset, scales).values
    return float(np.median(np.abs(values))) / NORMAL_MEDIAN_SIZE if values.size > 1 else 0.0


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


def error(job: Job, split: Split, before: Array, x: Array, rho: float) -> float:
    """Estimate the norm of the error of x, from the image `before` the held-out rows joined.

    What those miss is an uneven sample of the error, since sampling favours low frequencies. So the
    error is taken to be white within each shell of frequencies, and a white probe shows how much of
    a shell the held-out samples see, and how much the others leave open.
    """
    kept, held, picture, y = split.kept, split.held, job.picture, job.y
    count = int(np.clip(held.engine.shape[0] // _MIN_HELD_OUT_PER_SHELL, 1, _MAX_SHELLS))
    labels, rng = _shells(picture, count), np.random.default_rng(0)

    def seen(r: Array) -> Array:
        return held.system.backward(r, np.empty_like(x))

    missed = held.system.residual(held.of(y), before)
    probe = signs(x.size, x.dtype, rng) / math.sqrt(1 + (x.dtype.kind == "c"))
    energies = Misses.of(missed.rows, held.system.residual(held.of(y), x).rows)

    def left_open(rows: Measurements, signal: Array) -> Array:
        """An error lies mostly where the fit leaves x open."""
        return Projection(rows, np.zeros_like(y), rho)((1, signal), effort=ERROR_PROBE_EFFORT)

    white, probe = probe, left_open(kept, probe)
    image = held.system.forward(probe, np.empty_like(missed.rows))
    if split.has_gaps:  # a few whole lines can be much of a low shell
        probe = left_open(job.everything, white)
    signals = [probe, seen(missed.rows), seen(image), x]
    room, observed, response, content = _powers(signals, picture, count, held.system.work)
    signal = observed * max(energies.unseen / (energies.before or 1), _MIN_UNSEEN_SHARE)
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
        usual = _UNMEASURED_ERROR_SHARE * content[last] / sizes[last] * falling
        density[blind] = np.clip(_MAX_UNSEEN_DENSITY * density, _MIN_USUAL_SHARE * usual, usual)[
            blind
        ]
    error = float(np.where(np.isfinite(density), density, 0) @ room)
    error += _SEEN_ERROR_FACTOR * energies.seen * kept.engine.shape[0] / job.everything.strong_gain
    # If nothing measures the mean, no held-out row shows that it is missing.
    unseen_mean = 0 if job.offset or not job.y.any() else _UNSEEN_MEAN_SHARE * float(content.sum())
    return math.sqrt(error + unseen_mean)
