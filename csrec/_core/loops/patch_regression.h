/* Denoising a group of similar patches with a guide, which is an earlier estimate of the image.

   Each patch becomes the mix of the group's noisy patches that would have the least error if the
   guide were true. That is a ridge regression, as in Herbreteau and Kervrann, "Towards a unified
   view of unsupervised non-local methods for image denoising: the NL-Ridge approach", 2022. With
   the patches as rows less their mean, X from the guide and Y from the image, what is taken out of
   Y is inv(I + X X^T / ridge) Y. The mean has a Wiener filter on its cosines. The noise is one. */

/* The most patches in a group, and the vectors that hold a number for each. A group's own `size` is
   a multiple of eight, and a constant wherever these functions are inlined. */
#define MOST_PATCHES 32
#define MOST_VECTORS (MOST_PATCHES / 8)
/* With a true guide the ridge would be 64, the noise in a patch. A guide has lost some detail, so
   it is lower. At 42 the filter loses 0.1 dB. */
#define RIDGE 51.0f
/* If the guide's patches differ from their mean by less than this share of the ridge in all, little
   more than the mean would be kept. That spares flat areas and faint channels the regression. */
#define ALIKE_WITHIN 0.6f
/* The diagonal is raised by this share of the trace, which keeps it above the rounding errors. */
#define GRAM_ROUNDING 1e-6f
/* This is added to the guide's rows, so that a black area gives no denormal products. */
#define GUIDE_FLOOR 1e-4f

#ifdef __clang__
#define SHUFFLED __builtin_shufflevector
#else
#define SHUFFLED(a, b, ...) __builtin_shuffle(a, b, (key8){__VA_ARGS__})
#endif

INLINE void transpose(const row8 *in, int in_step, row8 *out, int out_step)
{
    row8 a[8], b[8];
    UNROLLED for (int i = 0; i < 8; i += 2) {
        const row8 p = in[i * in_step], q = in[(i + 1) * in_step];
        a[i] = SHUFFLED(p, q, 0, 8, 1, 9, 4, 12, 5, 13);
        a[i + 1] = SHUFFLED(p, q, 2, 10, 3, 11, 6, 14, 7, 15);
    }
    UNROLLED for (int i = 0; i < 4; i++) {
        const row8 p = a[i / 2 * 4 + i % 2], q = a[i / 2 * 4 + i % 2 + 2];
        b[2 * i] = SHUFFLED(p, q, 0, 1, 8, 9, 4, 5, 12, 13);
        b[2 * i + 1] = SHUFFLED(p, q, 2, 3, 10, 11, 6, 7, 14, 15);
    }
    UNROLLED for (int i = 0; i < 4; i++) {
        out[i * out_step] = SHUFFLED(b[i], b[i + 4], 0, 1, 2, 3, 8, 9, 10, 11);
        out[(i + 4) * out_step] = SHUFFLED(b[i], b[i + 4], 4, 5, 6, 7, 12, 13, 14, 15);
    }
}

INLINE void mean_patch(const float *image, ptrdiff_t width, const ptrdiff_t *corners,
                       const int size, row8 *mean)
{
    row8 sum[8] = {{0}};
    for (int p = 0; p < size; p++)
        UNROLLED for (int i = 0; i < 8; i++)
            sum[i] += ROW(image + corners[p] + i * width);
    UNROLLED for (int i = 0; i < 8; i++)
        mean[i] = sum[i] * (1.0f / size);
}

/* X X^T, from the block on the diagonal onwards. `pixels` is X^T. */
INLINE void gram_of(const row8 pixels[64][MOST_VECTORS], const int size,
                    row8 gram[MOST_PATCHES][MOST_VECTORS])
{
    for (int block = 0; block < size / 8; block++)
        for (int v = block; v < size / 8; v++) {
            row8 sums[8] = {{0}};
            for (int j = 0; j < 64; j++) {
                const float *factors = (const float *)&pixels[j][block];
                __asm__("" : "+r"(factors)); /* broadcast from memory, and not by shuffles */
                UNROLLED for (int i = 0; i < 8; i++)
                    sums[i] += factors[i] * pixels[j][v];
            }
            UNROLLED for (int i = 0; i < 8; i++)
                gram[8 * block + i][v] = sums[i];
        }
}

/* gram + shift I = U^T D U, for a U with a unit diagonal. This leaves U above the diagonal, and the
   reciprocals of D. No pivot is truly below the shift. */
INLINE void factorise(row8 gram[MOST_PATCHES][MOST_VECTORS], const int size, float shift,
                      float *inverse)
{
    float (*entry)[MOST_PATCHES] = (float (*)[MOST_PATCHES])gram;
    row8 scaled[MOST_PATCHES][MOST_VECTORS];
    UNROLLED for (int block = 0; block < size / 8; block++)
        for (int a = 8 * block; a < 8 * block + 8; a++) {
            row8 even[MOST_VECTORS], odd[MOST_VECTORS];
            UNROLLED for (int v = block; v < size / 8; v++)
                even[v] = gram[a][v], odd[v] = (row8){0};
            for (int b = 0; b + 1 < a; b += 2)
                UNROLLED for (int v = block; v < size / 8; v++) {
                    even[v] -= entry[b][a] * scaled[b][v];
                    odd[v] -= entry[b + 1][a] * scaled[b + 1][v];
                }
            UNROLLED for (int v = block; v < size / 8; v++) {
                if (a % 2)
                    odd[v] -= entry[a - 1][a] * scaled[a - 1][v];
                scaled[a][v] = even[v] += odd[v];
            }
            const float pivot = ((const float *)scaled[a])[a];
            inverse[a] = 1 / (shift + (pivot > 0 ? pivot : 0));
            UNROLLED for (int v = block; v < size / 8; v++)
                gram[a][v] = even[v] * inverse[a];
        }
}

/* row -= factors[b * step] * rows[b], for each b from `first` until just before `last`. */
INLINE void eliminate(row8 *row, const row8 rows[MOST_PATCHES][8], const float *factors, int step,
                      int first, int last, int direction)
{
    for (int b = first; b != last; b += direction)
        UNROLLED for (int i = 0; i < 8; i++)
            row[i] -= factors[b * step] * rows[b][i];
}

/* What a Wiener filter takes out of the mean of the noisy patches. */
INLINE void filter_mean(const row8 *guide, const row8 *noisy, const int size, row8 *removed)
{
    row8 expected[8], found[8];
    to_cosines((const float *)guide, 8, expected);
    to_cosines((const float *)noisy, 8, found);
    UNROLLED for (int i = 0; i < 8; i++)
        found[i] /= 1 + (float)size * expected[i] * expected[i];
    found[0][0] = 0;
    cosines_back(found);
    UNROLLED for (int i = 0; i < 8; i++)
        removed[i] = times_matrix((const float *)&found[i], waves);
}

/* One channel's clean patches. Returns about how many directions of the group were kept. */
INLINE float regress_channel(const csrec_patches *job, ptrdiff_t plane, const ptrdiff_t *corners,
                             const int size, row8 clean[MOST_PATCHES][8])
{
    const float *guide = job->guide + plane, *image = job->image + plane;
    const ptrdiff_t width = job->width;
    row8 guide_mean[8], mean[8], mean_noise[8], pixels[64][MOST_VECTORS], rows[8];
    row8 gram[MOST_PATCHES][MOST_VECTORS], noise[MOST_PATCHES][8], energies[8] = {{0}};
    float inverse[MOST_PATCHES];
    const float (*entry)[MOST_PATCHES] = (const float (*)[MOST_PATCHES])gram;
    mean_patch(guide, width, corners, size, guide_mean);
    mean_patch(image, width, corners, size, mean);
    filter_mean(guide_mean, mean, size, mean_noise);
    for (int p = 0; p < size; p++)
        UNROLLED for (int i = 0; i < 8; i++) {
            const row8 apart = ROW(guide + corners[p] + i * width) - (guide_mean[i] - GUIDE_FLOOR);
            energies[i] += apart * apart;
        }
    UNROLLED for (int i = 1; i < 8; i++)
        energies[0] += energies[i];
    const float trace = sum_of_row(energies[0]);
    if (trace < ALIKE_WITHIN * RIDGE) {
        for (int p = 0; p < size; p++)
            UNROLLED for (int i = 0; i < 8; i++)
                clean[p][i] = mean[i] - mean_noise[i];
        return 0;
    }
    for (int v = 0; v < size / 8; v++)
        for (int i = 0; i < 8; i++) {
            UNROLLED for (int p = 0; p < 8; p++)
                rows[p] = ROW(guide + corners[8 * v + p] + i * width) - (guide_mean[i] - GUIDE_FLOOR);
            transpose(rows, 1, &pixels[8 * i][v], MOST_VECTORS);
        }
    gram_of(pixels, size, gram);
    factorise(gram, size, RIDGE + GRAM_ROUNDING * trace, inverse);
    for (int a = 0; a < size; a++) {
        UNROLLED for (int i = 0; i < 8; i++)
            rows[i] = ROW(image + corners[a] + i * width) - mean[i];
        eliminate(rows, noise, &entry[0][a], MOST_PATCHES, 0, a, 1);
        UNROLLED for (int i = 0; i < 8; i++)
            noise[a][i] = rows[i];
    }
    float kept = 0;
    for (int a = size - 1; a >= 0; a--) {
        const float share = RIDGE * inverse[a];
        UNROLLED for (int i = 0; i < 8; i++)
            rows[i] = share * noise[a][i];
        eliminate(rows, noise, entry[a], 1, size - 1, a, -1);
        UNROLLED for (int i = 0; i < 8; i++) {
            noise[a][i] = rows[i];
            clean[a][i] = ROW(image + corners[a] + i * width) - (rows[i] + mean_noise[i]);
        }
        kept += (1 - share) * (1 - share);
    }
    return kept;
}

INLINE void regress_group(const csrec_patches *job, const ptrdiff_t *corners, const int size)
{
    row8 clean[CSREC_MOST_CHANNELS][MOST_PATCHES][8];
    const ptrdiff_t width = job->width;
    float kept = 0;
    for (int c = 0; c < job->channels; c++)
        kept += regress_channel(job, c * job->plane, corners, size, clean[c]);
    /* A group that needs few directions is the more reliable. */
    const row8 weight = taper * (1 / (0.5f + kept));
    for (int p = 0; p < size; p++) {
        for (int c = 0; c < job->channels; c++) {
            float *sum = job->sums + c * job->plane + corners[p];
            UNROLLED for (int i = 0; i < 8; i++)
                ROW(sum + i * width) += weight * taper[i] * clean[c][p][i];
        }
        UNROLLED for (int i = 0; i < 8; i++)
            ROW(job->weights + corners[p] + i * width) += weight * taper[i];
    }
}
