"""Least squares for sums of tones, by variable projection and Levenberg and Marquardt's steps.

Times u run from 0 to 1. A tone has `rates` (f, d), and the wave exp(2πi f u - d u). The basis is
each tone's wave; for real snapshots, the two parts of each wave and then a constant. A derivative
by a rate is u times a mixture of its own tone's basis vectors, so the Gram matrix of the basis and
of u times the basis gives everything.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, exp, fabs
from libc.string cimport memcpy, memset

from csrec._core.linalg cimport blas
from csrec._core.loops cimport simd
from csrec._core.linalg.cholesky cimport backward, finish_row, forward
from csrec._core.linalg.scalars cimport conj, dot, doublecomplex, loops, real_part, scaled

ctypedef fused wide:
    double
    doublecomplex

# This is 1.5 * 2^52, near which doubles are one apart. Adding and then subtracting it therefore
# rounds a double to a whole number.
cdef double ROUNDING_SHIFT = 6755399441055744.0
# This share of the Gram matrix's largest diagonal entry is added to each of them. It is just above
# rounding error, and keeps the factor finite if a basis vector vanishes, as a sine can.
cdef double RELATIVE_RIDGE = 1e-14
# A step moves a frequency by at most this many cycles over the record, which keeps it within its
# peak, and a decay d by at most this * (4 + |d|). A longer step is scaled down as a whole.
cdef double MAX_STEP = 0.5


cdef struct Fit:
    # The rates that vary for each tone are 1 or 2, and so are its basis vectors.
    Py_ssize_t m, snapshots, tones, varying, width, size
    const double* u
    const double* bounds
    double* y
    double* residual
    # The basis above u times it; the conjugate of their Gram matrix, whose first columns become
    # Cholesky's; and a row of coefficients for each snapshot.
    double* basis
    double* moments
    double* coefficients
    # The normal equations for a step in the rates, the factor of their damped matrix, and scratch.
    double* normal
    double* gradient
    double* factor
    double* spare


cdef void fill_basis(Fit* fit, const double* rates, wide* basis) noexcept nogil:
    cdef Py_ssize_t m = fit.m, i, j
    cdef const double* u = fit.u
    cdef double* cosine = fit.spare
    cdef double* sine = cosine + m
    cdef double* row
    cdef double turns, size, frequency, rounder = ROUNDING_SHIFT
    for j in range(fit.tones):
        frequency, row = rates[2 * j], <double*>basis + 2 * j * m
        for i in range(m):
            turns = frequency * u[i]
            cosine[i] = turns - (((turns - 0.5) + rounder) - rounder)
        simd.tables.circle(cosine, sine, m)
        for i in range(m if rates[2 * j + 1] else 0):
            size = exp(-rates[2 * j + 1] * u[i])
            cosine[i], sine[i] = size * cosine[i], size * sine[i]
        if wide is double:
            memcpy(row, cosine, 2 * m * sizeof(double))
        else:
            for i in range(m):
                row[2 * i], row[2 * i + 1] = cosine[i], sine[i]
    if wide is double:
        for i in range(m):
            basis[(fit.size - 1) * m + i] = 1
    for j in range(fit.size):
        for i in range(m):
            basis[(fit.size + j) * m + i] = scaled(basis[j * m + i], u[i])


cdef double evaluate(Fit* fit, const double* rates, wide* basis) noexcept nogil:
    # Fit the coefficients, and return the energy of the residual.
    cdef Py_ssize_t m = fit.m, size = fit.size, stride = 2 * fit.size, i, s
    cdef wide* moments = <wide*>fit.moments
    cdef wide* negated = <wide*>fit.spare
    cdef wide* found
    cdef wide* y
    cdef wide* residual
    cdef double longest = 0, energy = 0
    fill_basis(fit, rates, basis)
    blas.herk(basis, moments, <int>stride, <int>m)
    for i in range(size):
        longest = max(longest, real_part(moments[i * stride + i]))
    for i in range(size):
        moments[i * stride + i] = moments[i * stride + i] + RELATIVE_RIDGE * longest
        finish_row(moments, stride, i)
    for s in range(fit.snapshots):
        found, y = <wide*>fit.coefficients + s * size, <wide*>fit.y + s * m
        for i in range(size):
            found[i] = dot(basis + i * m, y, m)
        forward(moments, stride, found, size)
        backward(moments, stride, found, size)
        for i in range(size):
            negated[i] = -found[i]
        residual = <wide*>fit.residual + s * m
        loops(y).combine(residual, y, basis, m, NULL, negated, size, m)
        energy += real_part(dot(residual, residual, m))
    return energy


cdef inline void mixture(const wide* own, Py_ssize_t rate, wide* out) noexcept nogil:
    # Of a tone's basis vectors, in the derivative by its frequency (0) or its decay (1).
    if wide is double:
        out[0] = -own[0] if rate else 2 * M_PI * own[1]
        out[1] = -own[1] if rate else -2 * M_PI * own[0]
    else:
        out[0] = -own[0] if rate else 2j * M_PI * own[0]


cdef void linearise(Fit* fit, wide* basis) noexcept nogil:
    # The normal equations of Gauss and Newton, with the coefficients projected out.
    cdef Py_ssize_t size = fit.size, stride = 2 * fit.size, width = fit.width, m = fit.m
    cdef Py_ssize_t count = fit.tones * fit.varying, a, b, i, j, s, own, other
    cdef wide* lower = <wide*>fit.moments + size * stride
    cdef wide* mixtures = <wide*>fit.spare
    cdef wide* pulls = mixtures + count * width
    for i in range(size):
        forward(<wide*>fit.moments, stride, lower + i * stride, size)
        for j in range(i + 1):
            lower[i * stride + size + j] = lower[i * stride + size + j] - dot(
                lower + j * stride, lower + i * stride, size)
            lower[j * stride + size + i] = conj(lower[i * stride + size + j])
    memset(fit.normal, 0, count * count * sizeof(double))
    memset(fit.gradient, 0, count * sizeof(double))
    for s in range(fit.snapshots):
        for i in range(fit.tones * width):
            pulls[i] = dot(basis + (size + i) * m, <wide*>fit.residual + s * m, m)
        for a in range(count):
            own = a // fit.varying * width
            mixture(<wide*>fit.coefficients + s * size + own, a % fit.varying, mixtures + a * width)
            for i in range(width):
                fit.gradient[a] += real_part(conj(mixtures[a * width + i]) * pulls[own + i])
                for b in range(a + 1):
                    other = (b >> (fit.varying - 1)) * width
                    for j in range(width):
                        fit.normal[a * count + b] += real_part(
                            mixtures[a * width + i] * lower[(own + i) * stride + size + other + j]
                            * conj(mixtures[b * width + j]))


cdef void factorise(Fit* fit, const double* rates, double damping) noexcept nogil:
    # With `rates`, one that presses on its bound is left out.
    cdef Py_ssize_t count = fit.tones * fit.varying, a, rate
    cdef double value
    memcpy(fit.factor, fit.normal, count * count * sizeof(double))
    for a in range(count):
        fit.factor[a * count + a] *= 1 + damping
        if rates != NULL:
            rate = a % fit.varying
            value = rates[2 * (a // fit.varying) + rate]
            if value == fit.bounds[2 * rate + (fit.gradient[a] > 0)]:
                fit.factor[a * count + a] = 0
        finish_row(fit.factor, count, a)


cdef double propose(Fit* fit, const double* rates, double damping, double* trial) noexcept nogil:
    # Returns the fall in energy that the step should bring.
    cdef Py_ssize_t count = fit.tones * fit.varying, a, rate, place
    cdef double* step = fit.spare
    cdef double excess = 1, longest
    factorise(fit, rates, damping)
    memcpy(step, fit.gradient, count * sizeof(double))
    forward(fit.factor, count, step, count)
    backward(fit.factor, count, step, count)
    for a in range(count):
        longest = MAX_STEP * (4 + fabs(rates[a]) if a % fit.varying else 1)
        excess = max(excess, fabs(step[a]) / longest)
    memcpy(trial, rates, 2 * fit.tones * sizeof(double))
    for a in range(count):
        rate = a % fit.varying
        place = 2 * (a // fit.varying) + rate
        trial[place] = max(rates[place] + step[a] / excess, fit.bounds[2 * rate])
        trial[place] = min(trial[place], fit.bounds[2 * rate + 1])
    return dot(step, fit.gradient, count)


cdef double descend(Fit* fit, double* rates, double* trial, double enough, double dust, int steps,
                    wide* basis) noexcept nogil:
    cdef double energy = evaluate(fit, rates, basis), damping = 0, tried
    cdef bint current = True
    linearise(fit, basis)
    for _ in range(steps):
        if not propose(fit, rates, damping, trial) > enough * energy + dust:
            break
        tried = evaluate(fit, trial, basis)
        current = tried < energy
        if current:
            memcpy(rates, trial, 2 * fit.tones * sizeof(double))
            energy, damping = tried, damping / 10
            linearise(fit, basis)
        else:
            damping = max(10 * damping, 1e-3)
    if not current:
        evaluate(fit, rates, basis)
    return energy


cdef void weigh(Fit* fit, double* strengths, wide* units) noexcept nogil:
    # A tone's strength is c^H inv(B) c, for its coefficients c and its block B of the inverse of G.
    cdef Py_ssize_t size = fit.size, j, i, s
    cdef const wide* own
    cdef double first, second, cross
    for j in range(fit.tones):
        memset(units, 0, fit.width * size * sizeof(wide))
        for i in range(fit.width):
            units[i * size + j * fit.width + i] = 1
            forward(<wide*>fit.moments, 2 * size, units + i * size, size)
        first, strengths[j] = real_part(dot(units, units, size)), 0
        for s in range(fit.snapshots if first else 0):
            own = <wide*>fit.coefficients + s * size + j * fit.width
            strengths[j] += real_part(conj(own[0]) * own[0]) / first
            if wide is double:
                cross = dot(units, units + size, size) / first
                second = dot(units + size, units + size, size) - cross * cross * first
                if second > 0:
                    strengths[j] += (own[1] - cross * own[0]) ** 2 / second


cdef class Fitter:
    """Fits tones to the rows of y. What it reports is for the rates that `refine` last left."""

    cdef Fit fit
    cdef const double[::1] u, bounds
    cdef double[::1] y, room
    cdef readonly object residual

    def __init__(self, const double[::1] u, y, bint damped, const double[::1] bounds):
        """y is float64 or complex128. The bounds are the least and most f, and then d."""
        self.u, self.bounds, self.residual = u, bounds, np.empty_like(y)
        self.y, self.room = y.reshape(-1).view(float), np.empty(1)
        cdef double[::1] residual = self.residual.reshape(-1).view(float)
        self.fit.u, self.fit.bounds, self.fit.m = &u[0], &bounds[0], u.shape[0]
        self.fit.y, self.fit.residual, self.fit.snapshots = &self.y[0], &residual[0], len(y)
        self.fit.varying, self.fit.width = 1 + damped, 1 + (y.dtype.kind != "c")

    cdef double* lay_out(self, Py_ssize_t tones) except NULL:
        # Returns room for trial rates.
        cdef Fit* fit = &self.fit
        cdef Py_ssize_t size = fit.width * (tones + 1) - 1, parts = 3 - fit.width
        cdef Py_ssize_t count = tones * fit.varying
        cdef Py_ssize_t needed = parts * size * (2 * fit.m + 4 * size + fit.snapshots)
        needed += 2 * count * count + count + 2 * fit.m + 12 * (tones + 1)
        if needed > self.room.shape[0]:
            self.room = np.empty(needed + min(4 * needed, 1 << 14))
        fit.tones, fit.size, fit.basis = tones, size, &self.room[0]
        fit.moments = fit.basis + 2 * parts * size * fit.m
        fit.coefficients = fit.moments + 4 * parts * size * size
        fit.normal = fit.coefficients + parts * size * fit.snapshots
        fit.factor = fit.normal + count * count
        fit.gradient = fit.factor + count * count
        fit.spare = fit.gradient + count + 2 * tones
        return fit.gradient + count

    def refine(self, list rates, double enough, double dust, int steps):
        """From a flat list of rates, (better ones, the energy of their residual).

        It ends once a step would save less than `enough` of that energy, plus `dust`.
        """
        cdef Py_ssize_t count = len(rates), i
        cdef double* trial = self.lay_out(count // 2)
        cdef double* own = self.fit.spare + 2 * self.fit.m + 4 * count + 4
        cdef double energy
        for i in range(count):
            own[i] = rates[i]
        with nogil:
            if self.fit.width == 2:
                energy = descend(&self.fit, own, trial, enough, dust, steps, self.fit.basis)
            else:
                energy = descend(&self.fit, own, trial, enough, dust, steps,
                                 <doublecomplex*>self.fit.basis)
        return [own[i] for i in range(count)], energy

    def coefficients(self):
        """A row for each snapshot."""
        cdef Py_ssize_t first = self.fit.coefficients - self.fit.basis
        found = np.array(self.room[first:self.fit.normal - self.fit.basis])
        return found.view(self.residual.dtype).reshape(self.fit.snapshots, self.fit.size)

    def strengths(self):
        """For each tone, the energy that the residual would gain without it."""
        if self.fit.width == 2:
            weigh(&self.fit, self.fit.factor, self.fit.spare)
        else:
            weigh(&self.fit, self.fit.factor, <doublecomplex*>self.fit.spare)
        return [self.fit.factor[j] for j in range(self.fit.tones)]

    def variances(self):
        """Of each frequency, from the Fisher information, if each real part has noise of one."""
        cdef Py_ssize_t count = self.fit.tones * self.fit.varying, a
        cdef double* unit = self.fit.spare
        factorise(&self.fit, NULL, 0)
        found = []
        for a in range(0, count, self.fit.varying):
            memset(unit, 0, count * sizeof(double))
            unit[a] = 1
            forward(self.fit.factor, count, unit, count)
            found.append(dot(unit, unit, count) or INFINITY)
        return found
