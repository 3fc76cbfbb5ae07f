/* 8 by 8 patches in single precision, and their cosine transform. A row of a patch is one vector. */

#pragma GCC diagnostic ignored "-Wpsabi" /* the wide vectors never leave this file */

typedef float row8 __attribute__((vector_size(32), aligned(4), may_alias));
typedef int32_t key8 __attribute__((vector_size(32), aligned(4), may_alias));

#define ROW(p) (*(row8 *)(p))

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

/* The transform of a patch whose rows are `width` apart. */
INLINE void to_cosines(const float *patch, ptrdiff_t width, row8 *out)
{
    row8 across[8];
    UNROLLED for (int i = 0; i < 8; i++)
        across[i] = times_matrix(patch + i * width, places);
    cosines_down(across, out);
}

INLINE float sum_of_row(row8 v)
{
    return ((v[0] + v[1]) + (v[2] + v[3])) + ((v[4] + v[5]) + (v[6] + v[7]));
}
