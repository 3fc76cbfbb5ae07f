/* Builds the tables of loops.h. Compiled once for each instruction set, which names TABLE. */
#include "loops.h"

#include <math.h>
#include <string.h>

#ifdef __AVX2__
#include <immintrin.h>
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

/* Before a loop in which no turn reads what another writes. */
#ifdef __clang__
#define INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define INDEPENDENT _Pragma("GCC ivdep")
#endif

#define REAL_BYTES 4
#define PARTS 1
#define NAME(f) f##_s
#include "typed.h"
#define REAL_BYTES 8
#define PARTS 1
#define NAME(f) f##_d
#include "typed.h"
#define REAL_BYTES 4
#define PARTS 2
#define NAME(f) f##_c
#include "typed.h"
#define REAL_BYTES 8
#define PARTS 2
#define NAME(f) f##_z
#include "typed.h"

#include "coarse.h"
#include "diffusion.h"
#include "patches.h"
#include "shallow.h"
#include "variation.h"

static void agreement(const uint64_t *codes, const uint64_t *query, ptrdiff_t words, float *score,
                      ptrdiff_t n)
{
    for (ptrdiff_t j = 0; j < n; j++, codes += words) {
        int differing = 0;
        for (ptrdiff_t w = 0; w < words; w += 4)
            for (int u = 0; u < 4; u++)
                differing += __builtin_popcountll(codes[w + u] ^ query[w + u]);
        float margin = (float)(64 * words - 2 * differing);
        score[j] += margin * margin;
    }
}

static void circle(double *restrict x, double *restrict sine, ptrdiff_t n)
{
    /* Taylor series at a quarter of the angle from the far side, then two doublings. */
    for (ptrdiff_t i = 0; i < n; i++) {
        double a = (x[i] - 0.5) * (M_PI / 2), q = a * a, s = 1, c = 1;
#pragma GCC unroll 8
        for (int term = 16; term > 0; term -= 2) {
            s = 1 - s * (q * (1.0 / (term * (term + 1))));
            c = 1 - c * (q * (1.0 / (term * (term - 1))));
        }
        s *= a;
        double s2 = 2 * s * c, c2 = (c - s) * (c + s);
        x[i] = (s2 - c2) * (s2 + c2);
        sine[i] = -2 * s2 * c2;
    }
}

#define BITS(v) {(v) & 1, (v) >> 1 & 1, (v) >> 2 & 1, (v) >> 3}
#define FOUR(v) BITS(v), BITS(v + 1), BITS(v + 2), BITS(v + 3)

static void bit_tests(double *bucket, ptrdiff_t bits, const uint64_t *keys, const double *values,
                      ptrdiff_t n)
{
    /* Eight vectors of sums stay in registers; a table spells out each key's bits. */
    enum { WIDE = VECTOR_BYTES / 8 };
    static const double spelled[16][4] __attribute__((aligned(32))) = {FOUR(0), FOUR(4), FOUR(8),
                                                                       FOUR(12)};
    double total = 0;
    for (ptrdiff_t i = 0; i < n; i++)
        total += values[i];
    *bucket++ += total;
    for (ptrdiff_t low = 0; low < bits; low += 8 * WIDE) {
        vec_d sums[8] = {{0}};
        for (ptrdiff_t i = 0; i < n; i++)
            for (int u = 0; u < 8; u++)
                sums[u] += *(const vec_d *)spelled[keys[i] >> low >> (u * WIDE) & 15] * values[i];
        double flat[8 * WIDE];
        for (int u = 0; u < 8; u++)
            *(vec_d *)(flat + u * WIDE) = sums[u];
        for (ptrdiff_t b = 0; b < 8 * WIDE && b < bits - low; b++)
            bucket[low + b] += flat[b];
    }
}

#define ENTRY(t) \
    {dot_##t, combine_##t, hermitian_##t, modulate_##t, filter_pair_##t, scan_##t, omp_step_##t, \
     hadamard_##t, measure_##t, quantise_##t, coarse_along, coarse_across, shallow, agreement, \
     circle, bit_tests, patches, diffuse, invert_##t, dots_##t, outer_##t, worst_##t, \
     omp_rank_##t, vary, weigh, sweep_##t}

const csrec_loops TABLE[4] = {ENTRY(s), ENTRY(d), ENTRY(c), ENTRY(z)};
