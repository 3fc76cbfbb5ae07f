/* A matrix product of small depth. loops.h says what it computes. */

enum { MOST_DEPTH = 128, PANEL = 32, BAND = 384 };

#ifdef __AVX2__
/* Twelve sums stay in registers. */
INLINE void shallow_rows(const float *a, int height, ptrdiff_t depth, const float *panel,
                         float *out, ptrdiff_t n, ptrdiff_t width)
{
    vec_s sums[3][4] = {{{0}}};
    for (ptrdiff_t i = 0; i < depth; i++)
        for (int u = 0; u < 4; u++)
            for (int r = 0; r < height; r++)
                sums[r][u] += *(const vec_s *)(panel + i * PANEL + 8 * u) * a[r * depth + i];
    for (int r = 0; r < height; r++) {
        float tail[PANEL], *target = width == PANEL ? out + r * n : tail;
        for (int u = 0; u < 4; u++)
            *(vec_s *)(target + 8 * u) = sums[r][u];
        if (width < PANEL)
            memcpy(out + r * n, tail, width * sizeof(float));
    }
}
#endif

static int shallow(const float *a, const float *b, int transposed, float *out, ptrdiff_t rows,
                   ptrdiff_t depth, ptrdiff_t n)
{
#ifdef __AVX2__
    if (depth > MOST_DEPTH || rows < BAND / 4 || n < PANEL || __builtin_cpu_supports("avx512f"))
        return 0;
    float panel[MOST_DEPTH * PANEL] __attribute__((aligned(64))) = {0};
    const ptrdiff_t down = transposed ? 1 : n, across = transposed ? depth : 1;
    for (ptrdiff_t r = 0, end; r < rows; r = end) {
        end = rows - r < BAND + BAND / 4 ? rows : r + BAND;
        for (ptrdiff_t first = 0; first < n; first += PANEL) {
            const ptrdiff_t width = n - first < PANEL ? n - first : PANEL;
            for (ptrdiff_t i = 0; i < depth; i++)
                for (ptrdiff_t j = 0; j < width; j++)
                    panel[i * PANEL + j] = b[i * down + (first + j) * across];
            ptrdiff_t s = r;
            for (; s + 3 <= end; s += 3)
                shallow_rows(a + s * depth, 3, depth, panel, out + s * n + first, n, width);
            for (; s < end; s++)
                shallow_rows(a + s * depth, 1, depth, panel, out + s * n + first, n, width);
        }
    }
    return 1;
#else
    return 0;
#endif
}
