/* The vectorised loops, as one table of functions for each scalar type. */
#ifndef CSREC_LOOPS_H
#define CSREC_LOOPS_H

#include <stddef.h>
#include <stdint.h>

#define CSREC_STRIP_BYTES 256
#define CSREC_MOST_OFFSETS 128
#define CSREC_MOST_CHANNELS 8
#define CSREC_ABREAST_BYTES 32
#define CSREC_STRETCH 512

/* An image and its sums as `channels` planes, and where to look for patches: see
   patch_shrinkage.pyx. Groups of a `size` of 8 need no `guide`. */
typedef struct {
    const float *image, *guide;
    float *sums, *weights;
    ptrdiff_t plane, width;
    const ptrdiff_t *offsets;
    int channels, count, itself, colour, size;
} csrec_patches;

/* As many columns as there are reals in CSREC_ABREAST_BYTES, each a row of the first four arrays.
   Samples i and j are lags[pairs[i * samples + j]] apart, of `distinct` lags below `bins`. The
   scratch is aligned, and holds 2 (samples + 1)^2 + distinct complex numbers for each column. */
typedef struct {
    void *by_lag, *y;
    const void *gains, *noise;
    const int32_t *pairs;
    const ptrdiff_t *lags;
    ptrdiff_t samples, bins, distinct;
    void *scratch;
} csrec_covariances;

/* Flat images, and a `plane` of dual variables for each of the gradient L's one to three axes.
   The next entry along an axis is `steps` away, and `forward` is that or, at the far edge, zero. */
typedef struct {
    const float *noisy;
    float *x, *ahead, *dual;
    const ptrdiff_t *steps, *forward;
    ptrdiff_t plane, axes;
    int parts, isotropic, positive;
    float lam;
} csrec_variation;

/* Lengths and strides count scalars, real or complex. Pointers need no alignment. */
typedef struct {
    /* *out = a^H b */
    void (*dot)(const void *a, const void *b, ptrdiff_t n, void *out);
    /* out = base + sum over t of coef[t] * rows[index[t]]. A null base is zero, a null index
       is 0, 1, 2, ..., and out may be base. */
    void (*combine)(void *out, const void *base, const void *rows, ptrdiff_t stride,
                    const ptrdiff_t *index, const void *coef, ptrdiff_t count, ptrdiff_t n);
    /* y = G x, reading only the lower triangle of the Hermitian G. */
    void (*hermitian)(const void *G, ptrdiff_t stride, const void *x, void *y, ptrdiff_t n);
    /* x *= factor * w, entry by entry. */
    void (*modulate)(void *x, const void *w, const void *factor, ptrdiff_t n);
    /* For real types: first[i] = sum over t of taps[0, t] * x[i + offset[t]], and second[i] the
       same with taps[1, t]. */
    void (*filter_pair)(void *first, void *second, const void *x, const ptrdiff_t *offset,
                        const void *taps, ptrdiff_t count, ptrdiff_t n);
    /* From *position on, append the entries whose key exceeds bar until room runs out; return
       how many. The key is |x|^2 for complex x, x if positive is set, and otherwise |x|. */
    ptrdiff_t (*scan)(const void *x, ptrdiff_t *position, ptrdiff_t n, int positive, double bar,
                      ptrdiff_t *index, double *key, ptrdiff_t room);
    /* The state holds vectors of length n as strips: `depth` of them for the first entries, then
       as many for the next. They are c, scratch, Q[0], Q[1], ... With a null step, c = conj(row).
       Otherwise Q[t] = row + sum over s < t of conj(coef[s]) * Q[s], and c += step * Q[t].
       Returns the first position of c's largest magnitude: -1 if that is zero or, with a positive
       doubt, if another entry comes within it. */
    ptrdiff_t (*omp_step)(void *state, ptrdiff_t depth, ptrdiff_t t, const void *row,
                          const void *coef, const void *step, ptrdiff_t n, double doubt);
    /* x = scipy.linalg.hadamard(n) @ x, for n a power of two. */
    void (*hadamard)(void *x, ptrdiff_t n);
    /* Returns the largest magnitude of a real part. Unless it is null, the probe has a real for
       each part, and sums = (|x|^2, then x * probe summed over real and over imaginary parts). */
    double (*measure)(const void *x, const void *probe, ptrdiff_t n, double *sums);
    /* out = floor(x / step + 128 + dither) for each real part; returns step = peak / 126. The bias
       is 2^-15 / eps + 128 + dither, for a dither from 0 to 1; it is one real unless varied. */
    double (*quantise)(const void *x, ptrdiff_t n, double peak, const void *bias, int varied,
                       uint8_t *out);
    /* out = (q - 128) @ w and out = w @ (q - 128), for q of shape (lines, n) and |w| < 2^14. */
    void (*coarse_along)(const uint8_t *q, ptrdiff_t lines, ptrdiff_t n, const int16_t *w,
                         float *out);
    void (*coarse_across)(const uint8_t *q, ptrdiff_t lines, ptrdiff_t n, const int16_t *w,
                          float *out);
    /* out = a @ b, or a @ b.T if transposed, for a of shape (rows, depth) and out of (rows, n).
       Returns 0, having done nothing, unless that is faster than BLAS: under AVX2, OpenBLAS takes
       about twice as long on many rows of small depth. */
    int (*shallow)(const float *a, const float *b, int transposed, float *out, ptrdiff_t rows,
                   ptrdiff_t depth, ptrdiff_t n);
    /* score[j] += (agreeing - differing bits) ** 2, between the query and code j of n. Codes
       are `words` long, a multiple of 4, and scores are floats for every scalar type. */
    void (*agreement)(const uint64_t *codes, const uint64_t *query, ptrdiff_t words, float *score,
                      ptrdiff_t n);
    /* (x, sine) = the cosine and sine of 2 pi x, for x from 0 to 1. */
    void (*circle)(double *x, double *sine, ptrdiff_t n);
    /* bucket[0] += the sum of values, and bucket[1 + b] += that over the keys with bit b set,
       for b < bits. */
    void (*bit_tests)(double *bucket, ptrdiff_t bits, const uint64_t *keys, const double *values,
                      ptrdiff_t n);
    /* Match, shrink and add up the groups of rows by columns references, from a first pixel. */
    void (*patches)(const csrec_patches *job, ptrdiff_t first, ptrdiff_t rows, ptrdiff_t columns);
    /* band += div(rate * g / (1 + |g|^2 / edge^2)), for the gradient g of all its channels. They
       are `plane` apart, and the last three rows of each are scratch. */
    void (*diffuse)(float *band, ptrdiff_t channels, ptrdiff_t plane, ptrdiff_t rows,
                    ptrdiff_t width, float rate, float edge);
    /* For complex types, with C[i, j] = gains[i] gains[j] by_lag[lag of i and j] + noise [i == j]:
       y becomes inv(C) y. by_lag becomes the sums at each lag of gains[i] gains[j] inv(C)[i, j],
       in which the entries below the diagonal count twice, and those above it not at all. */
    void (*invert)(const csrec_covariances *job);
    /* out[t] = rows[index[t]]^H v, for rows of length n. A null index is 0, 1, 2, ... */
    void (*dots)(void *out, const void *rows, const ptrdiff_t *index, ptrdiff_t count,
                 const void *v, ptrdiff_t n);
    /* For real types: H += factor u u^T. The rows and u have room for whole vectors. */
    void (*outer)(void *H, ptrdiff_t stride, const void *u, double factor, ptrdiff_t n);
    /* For real types: the first place where |g| - lam costs is largest, with g for |g| if positive
       is set. That is the excess. If none is above zero, it is zero and the place is -1. */
    ptrdiff_t (*worst)(const void *g, const void *costs, double lam, int positive, ptrdiff_t n,
                       double *excess);
    /* After omp_step t: distances -= inverse |Q[t]|^2, from ones if t is zero. Returns the first
       place where |c|^2 / distances is largest, among distances above the least; or -1. */
    ptrdiff_t (*omp_rank)(const void *state, ptrdiff_t depth, ptrdiff_t t, double inverse,
                          void *distances, ptrdiff_t n, double least);
    /* On up to CSREC_STRETCH entries: dual += sigma L ahead, and is cut back to length lam. x moves
       by the share tau / (1 + tau) towards noisy - L^H dual, and ahead is theta moves further. */
    void (*vary)(const csrec_variation *job, ptrdiff_t first, ptrdiff_t n, float sigma, float tau,
                 float theta);
    /* Adds the share of those entries to the four sums of Variation.weigh. */
    void (*weigh)(const csrec_variation *job, ptrdiff_t first, ptrdiff_t n, double *sums);
    /* One sweep of coordinate descent on the lasso, where row j of G is A^H a_j and g = A^H r.
       Returns whether each change of x, times its *curvatures[j], was within its tolerance. */
    int (*sweep)(const void *G, void *x, void *g, ptrdiff_t n, double *const *curvatures,
                 const double *level, const double *tolerance, int positive);
} csrec_loops;

/* Indexed by float32, float64, complex64, complex128. */
extern const csrec_loops csrec_loops_baseline[4];

/* The AVX2/FMA tables, or null if this build or this processor has none. */
const csrec_loops *csrec_loops_fast(void);

#endif
