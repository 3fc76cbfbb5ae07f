/* Shrinkage in groups of similar patches, in single precision. A row of a patch is one vector. */

#pragma GCC diagnostic ignored "-Wpsabi" /* the wide vectors never leave this file */

typedef float row8 __attribute__((vector_size(32), aligned(4), may_alias));
typedef int32_t key8 __attribute__((vector_size(32), aligned(4), may_alias));

#define ROW(p) (*(row8 *)(p))
/* References are matched this many side by side, so that their distances stay in cache. */
#define ABREAST 16
/* The low bits of a distance are given over to its candidate's number. */
#define NUMBER_BITS (8 * CSREC_MOST_OFFSETS - 1)

#define C1 0.49039264f
#define C2 0.46193977f
#define C3 0.41573481f
#define C4 0.35355339f
#define C5 0.27778512f
#define C6 0.19134172f
#define C7 0.09754516f
/* The orthonormal DCT by frequency, and by place. */
static const row8 waves[8] = {
    {C4, C4, C4, C4, C4, C4, C4, C4},     {C1, C3, C5, C7, -C7, -C5, -C3, -C1},
    {C2, C6, -C6, -C2, -C2, -C6, C6, C2}, {C3, -C7, -C1, -C5, C5, C1, C7, -C3},
    {C4, -C4, -C4, C4, C4, -C4, -C4, C4}, {C5, -C1, C7, C3, -C3, -C7, C1, -C5},
    {C6, -C2, C2, -C6, -C6, C2, -C2, C6}, {C7, -C5, C3, -C1, C1, -C3, C5, -C7}};
static const row8 places[8] = {
    {C4, C1, C2, C3, C4, C5, C6, C7},      {C4, C3, C6, -C7, -C4, -C1, -C2, -C5},
    {C4, C5, -C6, -C1, -C4, C7, C2, C3},   {C4, C7, -C2, -C5, C4, C3, -C6, -C1},
    {C4, -C7, -C2, C5, C4, -C3, -C6, C1},  {C4, -C5, -C6, C1, -C4, -C7, C2, -C3},
    {C4, -C3, C6, C7, -C4, C1, -C2, C5},   {C4, -C1, C2, -C3, C4, -C5, C6, -C7}};
/* A patch counts less at its rim, which leaves no seams. */
static const row8 taper = {0.45f, 0.7f, 0.9f, 1, 1, 0.9f, 0.7f, 0.45f};

INLINE row8 times_matrix(const float *x, const row8 *matrix)
{
    row8 even = x[0] * matrix[0], odd = x[1] * matrix[1];
    UNROLLED for (int j = 2; j < 8; j += 2) {
        even += x[j] * matrix[j];
        odd += x[j + 1] * matrix[j + 1];
    }
    return even + odd;
}

INLINE void cosines_down(const row8 *x, row8 *out)
{
    row8 a = x[0] + x[7], b = x[1] + x[6], c = x[2] + x[5], d = x[3] + x[4];
    row8 p = x[0] - x[7], q = x[1] - x[6], r = x[2] - x[5], s = x[3] - x[4];
    out[0] = C4 * ((a + d) + (b + c));
    out[4] = C4 * ((a + d) - (b + c));
    out[2] = C2 * (a - d) + C6 * (b - c);
    out[6] = C6 * (a - d) - C2 * (b - c);
    out[1] = C1 * p + C3 * q + C5 * r + C7 * s;
    out[3] = C3 * p - C7 * q - C1 * r - C5 * s;
    out[5] = C5 * p - C1 * q + C7 * r + C3 * s;
    out[7] = C7 * p - C5 * q + C3 * r - C1 * s;
}

INLINE void cosines_back(row8 *x)
{
    row8 e = C4 * (x[0] + x[4]), f = C4 * (x[0] - x[4]);
    row8 g = C2 * x[2] + C6 * x[6], h = C6 * x[2] - C2 * x[6];
    row8 even[4] = {e + g, f + h, f - h, e - g};
    row8 odd[4] = {C1 * x[1] + C3 * x[3] + C5 * x[5] + C7 * x[7],
                   C3 * x[1] - C7 * x[3] - C1 * x[5] - C5 * x[7],
                   C5 * x[1] - C1 * x[3] + C7 * x[5] + C3 * x[7],
                   C7 * x[1] - C5 * x[3] + C3 * x[5] - C1 * x[7]};
    UNROLLED for (int i = 0; i < 4; i++) {
        x[i] = even[i] + odd[i];
        x[7 - i] = even[i] - odd[i];
    }
}

/* `sum` is a sum of `count` patches with signs, so the coefficient is that over the root of count.
   Returns it times c^4 / (1 + c^4), and over count, as the inverse transform needs it. */
INLINE row8 shrunk(row8 sum, float count, row8 spared, row8 *kept)
{
    row8 energy = sum * sum + (spared + 1e-6f); /* which keeps clear of denormal numbers */
    energy *= energy;
    row8 factor = energy / (energy + count * count);
    *kept += factor * factor;
    return sum * (factor * (1 / count));
}

/* Haar across the group, shrinkage, and back. Returns how many coefficients were kept. */
INLINE float shrink_group(row8 group[8][8])
{
    const row8 none = {0}, mean = {1e4f};
    row8 kept = none;
    for (int i = 0; i < 8; i++) {
        row8 pair[4], fine[4];
        UNROLLED for (int j = 0; j < 4; j++) {
            pair[j] = group[2 * j][i] + group[2 * j + 1][i];
            fine[j] = shrunk(group[2 * j][i] - group[2 * j + 1][i], 2, none, &kept);
        }
        row8 first = pair[0] + pair[1], second = pair[2] + pair[3];
        row8 all = shrunk(first + second, 8, i ? none : mean, &kept);
        row8 halves = shrunk(first - second, 8, none, &kept);
        UNROLLED for (int j = 0; j < 2; j++) {
            row8 half = j ? all - halves : all + halves;
            row8 middle = shrunk(pair[2 * j] - pair[2 * j + 1], 4, none, &kept);
            group[4 * j][i] = half + middle + fine[2 * j];
            group[4 * j + 1][i] = half + middle - fine[2 * j];
            group[4 * j + 2][i] = half - middle + fine[2 * j + 1];
            group[4 * j + 3][i] = half - middle - fine[2 * j + 1];
        }
    }
    return ((kept[0] + kept[1]) + (kept[2] + kept[3])) + ((kept[4] + kept[5]) + (kept[6] + kept[7]));
}

static void filter_group(const csrec_patches *job, const ptrdiff_t *corners)
{
    row8 groups[CSREC_MOST_CHANNELS][8][8], across[8];
    const ptrdiff_t width = job->width;
    float kept = 0;
    for (int c = 0; c < job->channels; c++) {
        for (int p = 0; p < 8; p++) {
            const float *patch = job->image + c * job->plane + corners[p];
            UNROLLED for (int i = 0; i < 8; i++)
                across[i] = times_matrix(patch + i * width, places);
            cosines_down(across, groups[c][p]);
        }
        kept += shrink_group(groups[c]);
        for (int p = 0; p < 8; p++)
            cosines_back(groups[c][p]);
    }
    /* A group that needs few coefficients is the more reliable. */
    UNROLLED for (int i = 0; i < 8; i++)
        across[i] = taper * (taper[i] / (1 + kept));
    for (int p = 0; p < 8; p++) {
        for (int c = 0; c < job->channels; c++) {
            float *sum = job->sums + c * job->plane + corners[p];
            const float *spectra = (const float *)groups[c][p];
            __asm__("" : "+r"(spectra)); /* broadcast from memory, and not by shuffles */
            UNROLLED for (int i = 0; i < 8; i++)
                ROW(sum + i * width) += across[i] * times_matrix(spectra + 8 * i, waves);
        }
        UNROLLED for (int i = 0; i < 8; i++)
            ROW(job->weights + corners[p] + i * width) += across[i];
    }
}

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

/* The reference, and then the nearest seven of each lane's best two, in order. */
static void choose_group(const csrec_patches *job, const row8 *above, const row8 *below,
                         ptrdiff_t reference, ptrdiff_t *corners)
{
    key8 number = {0, 1, 2, 3, 4, 5, 6, 7}, best[2];
    best[0] = best[1] = (key8){0} + INT32_MAX;
    for (int v = 0; v < job->count; v++, number += 8) {
        row8 distance = (above[v] + above[job->count + v]) + (below[v] + below[job->count + v]);
        /* Floats that are not negative are ordered as their bits are. */
        key8 key = ((key8)distance & (INT32_MAX & ~NUMBER_BITS)) | number;
        key |= (number == job->itself) & (INT32_MAX & ~NUMBER_BITS);
        order(&best[0], &key);
        order(&best[1], &key);
    }
    const int32_t *keys = (const int32_t *)best;
    int32_t ranks[16] = {0}, sorted[16];
    for (int i = 0; i < 16; i++)
        for (int j = 0; j < 16; j++)
            ranks[j] += keys[i] < keys[j];
    for (int i = 0; i < 16; i++)
        sorted[ranks[i]] = keys[i] & NUMBER_BITS;
    corners[0] = reference;
    for (int p = 1; p < 8; p++)
        corners[p] = reference + job->offsets[sorted[p - 1] / 8] + sorted[p - 1] % 8;
}

static void patches(const csrec_patches *job, ptrdiff_t first, ptrdiff_t rows, ptrdiff_t columns)
{
    row8 cells[2][(ABREAST + 1) * CSREC_MOST_OFFSETS];
    for (ptrdiff_t left = 0; left < columns; left += ABREAST) {
        const ptrdiff_t abreast = columns - left < ABREAST ? columns - left : ABREAST;
        for (ptrdiff_t i = 0; i <= rows; i++) {
            const ptrdiff_t start = first + 4 * (i * job->width + left);
            row8 *below = cells[i % 2], *above = cells[1 - i % 2];
            for (ptrdiff_t j = 0; j <= abreast; j++)
                measure_cell(job, job->image + start + 4 * j, below + j * job->count);
            for (ptrdiff_t j = 0; i && j < abreast; j++) {
                if ((i + j) % 2 == job->colour)
                    continue;
                ptrdiff_t corners[8], reference = start + 4 * (j - job->width);
                choose_group(job, above + j * job->count, below + j * job->count, reference, corners);
                filter_group(job, corners);
            }
        }
    }
}
