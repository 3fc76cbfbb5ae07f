/* The vectorised loops, as one table of functions for each scalar type. */
#ifndef CSREC_LOOPS_H
#define CSREC_LOOPS_H

#include <stddef.h>
#include <stdint.h>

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
    /* From *position on, append the entries whose key exceeds bar until room runs out; return
       how many. The key is |x|^2 for complex x, x if positive is set, and otherwise |x|. */
    ptrdiff_t (*scan)(const void *x, ptrdiff_t *position, ptrdiff_t n, int positive, double bar,
                      ptrdiff_t *index, double *key, ptrdiff_t room);
    /* x += factor * d; returns the first position of the largest magnitude in the new x. */
    ptrdiff_t (*update_peak)(void *x, const void *d, const void *factor, ptrdiff_t n);
    /* x = scipy.linalg.hadamard(n) @ x, for n a power of two. */
    void (*hadamard)(void *x, ptrdiff_t n);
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
} csrec_loops;

/* Indexed by float32, float64, complex64, complex128. */
extern const csrec_loops csrec_loops_baseline[4];

/* The AVX2/FMA tables, or null if this build or this processor has none. */
const csrec_loops *csrec_loops_fast(void);

#endif
