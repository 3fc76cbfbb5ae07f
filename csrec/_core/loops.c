/* Builds the tables of loops.h. Compiled once for each instruction set, which names TABLE. */
#include "loops.h"

#include <math.h>

#ifdef __AVX2__
#include <immintrin.h>
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

#define REAL_BYTES 4
#define PARTS 1
#define NAME(f) f##_s
#include "loops_typed.h"
#define REAL_BYTES 8
#define PARTS 1
#define NAME(f) f##_d
#include "loops_typed.h"
#define REAL_BYTES 4
#define PARTS 2
#define NAME(f) f##_c
#include "loops_typed.h"
#define REAL_BYTES 8
#define PARTS 2
#define NAME(f) f##_z
#include "loops_typed.h"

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

#define ENTRY(t) \
    {dot_##t, combine_##t, hermitian_##t, modulate_##t, scan_##t, update_peak_##t, hadamard_##t, \
     agreement}

const csrec_loops TABLE[4] = {ENTRY(s), ENTRY(d), ENTRY(c), ENTRY(z)};
