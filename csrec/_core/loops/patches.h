/* Finding groups of similar patches, and passing each to one of two filters. */

#include "patch_cosines.h"
#include "patch_regression.h"
#include "patch_threshold.h"

/* References are matched 8 or 16 side by side, so that their distances stay in cache. */
#define ROW_OF_DISTANCES (9 * CSREC_MOST_OFFSETS)
/* The low bits of a distance are given over to its candidate's number. */
#define NUMBER_BITS (8 * CSREC_MOST_OFFSETS - 1)

/* The squared distance from a 4 by 4 cell to each candidate. Four cells make a patch. */
static void measure_cell(const csrec_patches *job, const float *cell, row8 *out)
{
    const ptrdiff_t width = job->width;
    for (int v = 0; v < job->count; v += 4) {
        row8 sums[4] = {{0}};
        for (int i = 0; i < 4; i++)
            UNROLLED for (int j = 0; j < 4; j++)
                UNROLLED for (int u = 0; u < 4; u++) {
                    const float *pixel = cell + i * width + j;
                    row8 apart = *pixel - ROW(pixel + job->offsets[v + u]);
                    sums[u] += apart * apart;
                }
        UNROLLED for (int u = 0; u < 4; u++)
            out[v + u] = sums[u];
    }
}

/* Order each lane of the two. */
INLINE void order(key8 *low, key8 *high)
{
#ifdef __AVX2__
    key8 least = (key8)_mm256_min_epi32((__m256i)*low, (__m256i)*high);
    *high = (key8)_mm256_max_epi32((__m256i)*low, (__m256i)*high);
    *low = least;
#else
    key8 change = (*low ^ *high) & (*low > *high);
    *low ^= change;
    *high ^= change;
#endif
}

/* The reference, and then the nearest others in order, for a group of that size. The choice is
   among the best quarter as many in each lane, which spares sorting them all. */
INLINE void choose_group(const csrec_patches *job, const row8 *above, const row8 *below,
                         ptrdiff_t reference, const int size, ptrdiff_t *corners)
{
    key8 number = {0, 1, 2, 3, 4, 5, 6, 7}, best[MOST_PATCHES / 4], ranks[MOST_PATCHES / 4];
    UNROLLED for (int d = 0; d < size / 4; d++)
        ranks[d] = (key8){0}, best[d] = ranks[d] + INT32_MAX;
    for (int v = 0; v < job->count; v++, number += 8) {
        row8 distance = (above[v] + above[job->count + v]) + (below[v] + below[job->count + v]);
        /* Floats that are not negative are ordered as their bits are. */
        key8 key = ((key8)distance & (INT32_MAX & ~NUMBER_BITS)) | number;
        key |= (number == job->itself) & (INT32_MAX & ~NUMBER_BITS);
        UNROLLED for (int d = 0; d < size / 4; d++)
            order(&best[d], &key);
    }
    const int32_t *keys = (const int32_t *)best;
    int32_t sorted[2 * MOST_PATCHES];
    for (int i = 0; i < 2 * size; i++)
        UNROLLED for (int d = 0; d < size / 4; d++)
            ranks[d] -= keys[i] < best[d];
    for (int i = 0; i < 2 * size; i++)
        sorted[((const int32_t *)ranks)[i]] = keys[i] & NUMBER_BITS;
    corners[0] = reference;
    for (int p = 1; p < size; p++)
        corners[p] = reference + job->offsets[sorted[p - 1] / 8] + sorted[p - 1] % 8;
}

INLINE void filter_group(const csrec_patches *job, const row8 *above, const row8 *below,
                         ptrdiff_t reference, const int size)
{
    ptrdiff_t corners[MOST_PATCHES];
    choose_group(job, above, below, reference, size, corners);
    if (size == 8)
        threshold_group(job, corners);
    else
        regress_group(job, corners, size);
}

#define GROUP_OF(size) \
    static void group_of_##size(const csrec_patches *job, const row8 *above, const row8 *below, \
                                ptrdiff_t reference) \
    { \
        filter_group(job, above, below, reference, size); \
    }
GROUP_OF(8)
GROUP_OF(16)
GROUP_OF(32)

static void patches(const csrec_patches *job, ptrdiff_t first, ptrdiff_t rows, ptrdiff_t columns)
{
    row8 cells[2][ROW_OF_DISTANCES];
    /* It is even, so that the chessboard goes on from one strip to the next. */
    const ptrdiff_t most = job->count > CSREC_MOST_OFFSETS / 2 ? 8 : 16;
    for (ptrdiff_t left = 0; left < columns; left += most) {
        const ptrdiff_t abreast = columns - left < most ? columns - left : most;
        for (ptrdiff_t i = 0; i <= rows; i++) {
            const ptrdiff_t start = first + 4 * (i * job->width + left);
            row8 *below = cells[i % 2], *above = cells[1 - i % 2];
            for (ptrdiff_t j = 0; j <= abreast; j++)
                measure_cell(job, job->image + start + 4 * j, below + j * job->count);
            for (ptrdiff_t j = 0; i && j < abreast; j++) {
                /* Groups of sixteen are for speed, and take only every other of those left. */
                if ((i + j) % 2 == job->colour || (job->size == 16 && j % 2))
                    continue;
                (job->size == 8 ? group_of_8 : job->size == 16 ? group_of_16 : group_of_32)(
                    job, above + j * job->count, below + j * job->count, start + 4 * (j - job->width));
            }
        }
    }
}
