"""Local low rank: each tile of a series, as a matrix of frames by pixels, is shrunk.

A singular value s is multiplied by q / (1 + q), for q = (s / cutoff)^4. That needs no singular
vectors: the shrunken tile is X - (I + G^2)^-1 X, for G = X X^H / cutoff^2.
"""

from libc.math cimport sqrt

from csrec._core.linalg.scalars cimport (
    conj, doublecomplex, floatcomplex, loops, real_part, scaled, wide
)

ctypedef fused single:
    float
    floatcomplex

# The cutoff is at least this share of a tile's norm, so that I is not lost beside G^2 in rounding.
cdef double MIN_RELATIVE_CUTOFF = 3e-4


cdef void keep_noise(wide* X, Py_ssize_t frames, Py_ssize_t pixels, double cutoff,
                     wide* scratch) noexcept nogil:
    # X = np.linalg.solve(I + G @ G, X), by elimination to an upper triangular U.
    cdef wide* G = scratch
    cdef wide* U = G + frames * frames
    cdef wide* factors = U + frames * frames
    cdef wide* row
    cdef Py_ssize_t i, j
    cdef double energy = 0, unit
    for i in range(frames):
        loops(X).dots(G + i * frames, X, NULL, i + 1, X + i * pixels, pixels)
        energy += real_part(G[i * frames + i])
    unit = 1 / max(cutoff * cutoff, MIN_RELATIVE_CUTOFF * MIN_RELATIVE_CUTOFF * energy)
    for i in range(frames):
        for j in range(i + 1):
            G[i * frames + j] = scaled(G[i * frames + j], unit)
            G[j * frames + i] = conj(G[i * frames + j])
    for i in range(frames):
        row = U + i * frames + i
        loops(X).combine(row, NULL, G + i, frames, NULL, G + i * frames, frames, frames - i)
        row[0] = row[0] + 1
        for j in range(i):
            factors[j] = scaled(conj(U[j * frames + i]), -real_part(U[j * frames + j]))
        loops(X).combine(row, row, U + i, frames, NULL, factors, i, frames - i)
        loops(X).combine(X + i * pixels, X + i * pixels, X, pixels, NULL, factors, i, pixels)
        # The diagonal holds reciprocals. No pivot is below one, except by rounding.
        row[0] = 1 / max(real_part(row[0]), 1.0)
    for i in reversed(range(frames)):
        unit, row = real_part(U[i * frames + i]), X + i * pixels
        for j in range(pixels):
            row[j] = scaled(row[j], unit)
        for j in range(i + 1, frames):
            factors[j - i - 1] = scaled(U[i * frames + j], -unit)
        loops(X).combine(row, row, row + pixels, pixels, NULL, factors, frames - i - 1, pixels)


def shrink(const single[:, :, :] band, single[:, :, :] out, double[::1] scratch, Py_ssize_t side,
           Py_ssize_t shift, double noise):
    """Shrink a row of tiles, with the axes (frame, row, column). The first lacks `shift` columns.

    A tile's cutoff is noise * (√pixels + √frames), the largest singular value of white noise of
    that deviation. The scratch has 2 * frames * (pixels + 2 * frames + 1) entries.
    """
    cdef Py_ssize_t frames = band.shape[0], rows = band.shape[1], width = band.shape[2]
    cdef Py_ssize_t first, last = -shift, pixels, t, i, j
    if scratch.shape[0] < 2 * frames * (rows * side + 2 * frames + 1) or not 0 <= shift < side:
        raise ValueError(f"the scratch or the shift does not suit tiles of side {side}")
    if single is float:
        tile = at = <double*>&scratch[0]
    else:
        tile = at = <doublecomplex*>&scratch[0]
    with nogil:
        while last < width:
            first, last = max(last, 0), min(last + side, width)
            pixels, at = rows * (last - first), tile
            for t in range(frames):
                for i in range(rows):
                    for j in range(first, last):
                        at[j - first] = band[t, i, j]
                    at += last - first
            keep_noise(tile, frames, pixels, noise * (sqrt(pixels) + sqrt(frames)), at)
            at = tile
            for t in range(frames):
                for i in range(rows):
                    for j in range(first, last):
                        out[t, i, j] = band[t, i, j] - <single>at[j - first]
                    at += last - first
