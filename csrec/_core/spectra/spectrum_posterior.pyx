"""The posterior of each column's spectrum, under independent Gaussian priors on its bins.

A column is y = gains * ifft(c)[places] + noise, with no factor on the transform and a variance
`prior` for each c. A gain of zero leaves a sample out, and its y must be zero. With C the
covariance of y, and a column a of that map, the mean of c is prior * a^H inv(C) y, and the share of
c that the data determine is prior * a^H inv(C) a.
"""

from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from csrec._core.loops cimport simd
from csrec._core.transforms.fftw cimport Plan
from csrec._core.linalg.scalars cimport axpy, dot, loops, real

# The covariances of several columns are inverted at once, one in each lane of a vector of this many
# bytes, which is the width of AVX2: eight columns in single precision, or four in double.
ABREAST_BYTES = simd.CSREC_ABREAST_BYTES

# `mean_field` takes this many fixed-point iterations, each two passes over the bins. It is only an
# approximation, so it has no test of convergence.
cdef int MEAN_FIELD_STEPS = 12


cdef class Grid:
    """The bins, and the times that they are transformed from. Arrays of complex numbers come as
    their real views, and each row of bins is padded to `pitch` entries."""

    cdef Plan to_bins, to_times
    cdef const Py_ssize_t[::1] sizes, places, window
    cdef Py_ssize_t bins, pitch

    def __init__(self, Plan to_bins not None, Plan to_times not None, sizes, places, window,
                 Py_ssize_t pitch):
        """The plans are out of place. `window` holds the places of the times that are wanted."""
        self.to_bins, self.to_times, self.sizes = to_bins, to_times, sizes
        self.places, self.window, self.bins, self.pitch = places, window, sizes.prod(), pitch


cdef void analyse(Grid grid, const real* samples, const real* gains, real* times,
                  real* spectrum) noexcept nogil:
    # spectrum = a^H samples, for every bin. `times` is scratch.
    cdef Py_ssize_t i
    memset(times, 0, 2 * grid.bins * sizeof(real))
    for i in range(grid.places.shape[0]):
        times[2 * grid.places[i]] = gains[i] * samples[2 * i]
        times[2 * grid.places[i] + 1] = gains[i] * samples[2 * i + 1]
    grid.to_bins.execute(times, spectrum)


cdef inline void weigh(real* spectrum, const real* prior, Py_ssize_t bins) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(bins):
        spectrum[2 * k], spectrum[2 * k + 1] = (spectrum[2 * k] * prior[k],
                                                spectrum[2 * k + 1] * prior[k])


cdef inline void squares(const real* spectrum, real* power, Py_ssize_t bins) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(bins):
        power[k] = spectrum[2 * k] * spectrum[2 * k] + spectrum[2 * k + 1] * spectrum[2 * k + 1]


cdef void report(Grid grid, const real* solved, const real* gains, const real* prior, real* power,
                 real* signal, real* scratch) noexcept nogil:
    # From inv(C) y, the squares of the mean and its signal. The scratch is two rows.
    cdef real* mean = scratch + 2 * grid.pitch
    cdef Py_ssize_t i
    analyse(grid, solved, gains, scratch, mean)
    weigh(mean, prior, grid.bins)
    squares(mean, power, grid.bins)
    grid.to_times.execute(mean, scratch)
    for i in range(grid.window.shape[0]):
        memcpy(signal + 2 * i, scratch + 2 * grid.window[i], 2 * sizeof(real))


cdef void blur(Grid grid, real* values, const double* sides, real* spare) noexcept nogil:
    # Along each axis, add each bin's two neighbours times that axis's side. It wraps around.
    cdef Py_ssize_t span = grid.bins, step, axis, start, k
    cdef real side
    cdef real* out
    for axis in range(grid.sizes.shape[0]):
        step, side, start = span // grid.sizes[axis], <real>sides[axis], 0
        while start < grid.bins:
            out, start = values + start, start + span
            memcpy(spare, out, span * sizeof(real))
            for k in range(step, span - step):
                out[k] += side * (spare[k - step] + spare[k + step])
            for k in range(step):
                out[k] += side * (spare[k + step] + spare[span - step + k])
                out[span - step + k] += side * (spare[span - 2 * step + k] + spare[k])
        span = step


def periodograms(Grid grid not None, const real[:, ::1] y, const real[:, ::1] gains,
                 real[:, :, ::1] evidence, real[:, ::1] scratch):
    """evidence[c] = (|a^H y[c]|², ones)"""
    cdef Py_ssize_t c
    with nogil:
        for c in range(y.shape[0]):
            analyse(grid, &y[c, 0], &gains[c, 0], &scratch[0, 0], &scratch[1, 0])
            squares(&scratch[1, 0], &evidence[c, 0, 0], grid.bins)
            evidence[c, 1, :] = 1


def by_factors(Grid grid not None, const real[:, ::1] y, const real[:, ::1] gains,
               const real[:, ::1] prior, const real[::1] noise, real[:, :, ::1] evidence,
               real[:, ::1] signal, const int32_t[:, ::1] pairs, const Py_ssize_t[::1] lags,
               real[:, ::1] scratch, real[::1] abreast, unsigned char[::1] factors):
    """For each column c, evidence[c] = (|mean|², share) and signal[c] is that of the mean.

    Samples i and j are lags[pairs[i, j]] apart. With w columns abreast, `scratch` is w + 2 rows,
    `abreast` has w (3m + 1) entries, and `factors` is the scratch of the loop `invert`.
    """
    cdef Py_ssize_t width = simd.CSREC_ABREAST_BYTES // sizeof(real), m = gains.shape[1]
    cdef Py_ssize_t first = 0, lane, c, k
    cdef real* solved = &abreast[0]
    cdef real* some_gains = solved + 2 * width * m
    cdef real* some_noise = some_gains + width * m
    cdef real* spare = &scratch[width, 0]
    cdef real* share
    cdef const real* variances
    cdef simd.csrec_covariances job
    job.samples, job.bins, job.distinct = m, grid.pitch, lags.shape[0]
    job.pairs, job.lags, job.scratch = &pairs[0, 0], &lags[0], &factors[0]
    job.by_lag, job.y, job.gains, job.noise = &scratch[0, 0], solved, some_gains, some_noise
    with nogil:
        while first < y.shape[0]:
            for lane in range(width):
                c = min(first + lane, y.shape[0] - 1)
                variances, some_noise[lane] = &prior[c, 0], noise[c]
                for k in range(grid.bins):
                    spare[2 * k], spare[2 * k + 1] = variances[k], 0
                grid.to_times.execute(spare, &scratch[lane, 0])
                memcpy(solved + 2 * lane * m, &y[c, 0], 2 * m * sizeof(real))
                memcpy(some_gains + lane * m, &gains[c, 0], m * sizeof(real))
            loops(spare)[2].invert(&job)  # the table of the complex type
            for c in range(first, min(first + width, y.shape[0])):
                lane, variances, share = c - first, &prior[c, 0], &evidence[c, 1, 0]
                grid.to_bins.execute(&scratch[lane, 0], spare)
                for k in range(grid.bins):
                    share[k] = variances[k] * spare[2 * k]
                    share[k] = share[k] if share[k] > 0 else -share[k]
                report(grid, solved + 2 * lane * m, &gains[c, 0], variances, &evidence[c, 0, 0],
                       &signal[c, 0], spare)
            first += width


cdef double mean_field(Grid grid, const real* prior, double noise, double weight,
                       const double* overlaps, real* share, real* scratch) noexcept nogil:
    # Approximates the shares as if distant bins were independent. Returns a^H inv(C) a for a bin
    # of no variance, at which the shares and the noise together account for all the samples.
    cdef real* nearby = scratch
    cdef real* taken = scratch + grid.bins
    cdef real precision = 0, one = 1
    cdef Py_ssize_t k
    memcpy(nearby, prior, grid.bins * sizeof(real))
    blur(grid, nearby, overlaps, share)
    for _ in range(MEAN_FIELD_STEPS):
        for k in range(grid.bins):
            share[k] = one / (one + precision * nearby[k])
        precision = <real>(weight / (noise + dot(<const real*>share, prior, grid.bins)))
    for k in range(grid.bins):
        share[k] = precision * prior[k] / (one + precision * nearby[k])
    # A bin beside a strong one keeps the part of itself that does not overlap that one.
    memcpy(taken, share, grid.bins * sizeof(real))
    blur(grid, taken, overlaps, nearby)
    for k in range(grid.bins):
        share[k] = max(share[k], min(precision * prior[k] * (one - taken[k]), one))
    return precision


cdef void covariance(Grid grid, const real* x, const real* gains, const real* prior, real noise,
                     real* out, real* scratch) noexcept nogil:
    # out = C x
    cdef real* spectrum = scratch + 2 * grid.pitch
    cdef Py_ssize_t i
    analyse(grid, x, gains, scratch, spectrum)
    weigh(spectrum, prior, grid.bins)
    grid.to_times.execute(spectrum, scratch)
    for i in range(grid.places.shape[0]):
        out[2 * i] = gains[i] * scratch[2 * grid.places[i]] + noise * x[2 * i]
        out[2 * i + 1] = gains[i] * scratch[2 * grid.places[i] + 1] + noise * x[2 * i + 1]


def by_gradients(Grid grid not None, const real[:, ::1] y, const real[:, ::1] gains,
                 const real[:, ::1] prior, const real[::1] noise, real[:, :, ::1] evidence,
                 real[:, ::1] signal, real[:, ::1] solved, const double[::1] overlaps,
                 double enough, int steps, real[:, ::1] scratch, real[:, ::1] vectors):
    """The same without a matrix, by conjugate residuals that improve `solved`, which is inv(C) y.

    Unlike conjugate gradients they never let the misfit rise, so they can be cut short.
    They end once the residual's energy is `enough` of what the prior leaves unpredictable.
    `overlaps` are the squared cosines between neighbouring bins along each axis. `scratch` is two
    rows of bins, and `vectors` four of samples.
    """
    cdef Py_ssize_t size = y.shape[1], c, i
    cdef real* residual = &vectors[0, 0]
    cdef real* direction = &vectors[1, 0]
    cdef real* image = &vectors[2, 0]
    cdef real* moved = &vectors[3, 0]
    cdef real* spare = &scratch[0, 0]
    cdef double weight, target, energy, last, reach
    cdef real length
    with nogil:
        for c in range(y.shape[0]):
            weight = dot(&gains[c, 0], &gains[c, 0], gains.shape[1]) + 1e-20
            target = enough * weight * weight / mean_field(
                grid, &prior[c, 0], noise[c], weight, &overlaps[0], &evidence[c, 1, 0], spare)
            covariance(grid, &solved[c, 0], &gains[c, 0], &prior[c, 0], noise[c], image, spare)
            # The prior has changed, so only the direction of the last answer is of use.
            reach = dot(image, image, size)
            length = dot(<const real*>image, &y[c, 0], size) / reach if reach > 0 else 0
            for i in range(size):
                solved[c, i] *= length
                residual[i], direction[i], moved[i] = y[c, i] - length * image[i], 0, 0
            energy = 1
            for _ in range(steps):
                if not dot(residual, residual, size) > target:
                    break
                covariance(grid, residual, &gains[c, 0], &prior[c, 0], noise[c], image, spare)
                last, energy = energy, dot(residual, image, size)
                length = <real>(energy / last)
                for i in range(size):
                    direction[i] = residual[i] + length * direction[i]
                    moved[i] = image[i] + length * moved[i]
                reach = dot(moved, moved, size)
                if not (energy > 0 and reach > 0):
                    break
                axpy(<real>(energy / reach), direction, &solved[c, 0], size)
                axpy(<real>(-energy / reach), moved, residual, size)
            report(grid, &solved[c, 0], &gains[c, 0], &prior[c, 0], &evidence[c, 0, 0],
                   &signal[c, 0], spare)


def update(Grid grid not None, const real[:, :, ::1] evidence, const Py_ssize_t[:, ::1] neighbours,
           const real[:, ::1] weights, const double[::1] sides, real factor, const real[::1] least,
           real[:, ::1] prior, real[:, ::1] scratch):
    """MacKay's update, prior[c] = least[c] + factor * |mean|² / share, after summing each of those
    over the weighted neighbours of column c, and blurring it along the bins."""
    cdef Py_ssize_t bins = grid.bins, c, k
    cdef real* power = &scratch[0, 0]
    cdef real* share = power + bins
    cdef real* out
    cdef real floor, tiny = 1e-30
    with nogil:
        for c in range(prior.shape[0]):
            loops(power).combine(power, NULL, &evidence[0, 0, 0], 2 * bins, &neighbours[c, 0],
                                 &weights[c, 0], weights.shape[1], 2 * bins)
            blur(grid, power, &sides[0], &scratch[1, 0])
            blur(grid, share, &sides[0], &scratch[1, 0])
            out, floor = &prior[c, 0], least[c]
            for k in range(bins):
                out[k] = floor + factor * power[k] / (share[k] + tiny)
