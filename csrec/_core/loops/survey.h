/* Measuring a line and rounding it to 8 bits. loops.h says what each computes. */

/* Lines follow each other in memory. Measuring and rounding each fetch half of a later one, so that
   memory is never idle. */
INLINE void NAME(fetch)(const REAL *x, ptrdiff_t ahead)
{
    __builtin_prefetch((const void *)((uintptr_t)x + ahead * sizeof(REAL)));
}

INLINE double NAME(measure_run)(const REAL *x, const REAL *probe, ptrdiff_t n, ptrdiff_t ahead,
                                double *sums)
{
    VEC squares[4] = {{0}}, products[4] = {{0}}, top[4] = {{0}};
    REAL peak = 0;
    ptrdiff_t i = 0;
    for (; i + 4 * LANES <= n; i += 4 * LANES)
        for (int u = 0; u < 4; u++) {
            const VEC v = AT(x + i + u * LANES);
            if (u == 0)
                NAME(fetch)(x, ahead + i / 2);
            top[u] = NAME(max)(NAME(abs)(v), top[u]);
            if (probe) {
                squares[u] += v * v;
                products[u] += v * AT(probe + i + u * LANES);
            }
        }
    top[0] = NAME(max)(NAME(max)(top[0], top[1]), NAME(max)(top[2], top[3]));
    for (int l = 0; l < LANES; l++)
        peak = top[0][l] > peak ? top[0][l] : peak;
    if (probe) {
        products[0] = (products[0] + products[1]) + (products[2] + products[3]);
        sums[0] += NAME(sum)((squares[0] + squares[1]) + (squares[2] + squares[3]));
        for (int l = 0; l < LANES; l++)
            sums[1 + l % PARTS] += products[0][l];
    }
    for (; i < n; i++) {
        peak = fabs(x[i]) > peak ? (REAL)fabs(x[i]) : peak;
        if (probe) {
            sums[0] += (double)x[i] * x[i];
            sums[1 + i % PARTS] += (double)x[i] * probe[i];
        }
    }
    return peak;
}

static double NAME(measure)(const void *x_, const void *probe_, ptrdiff_t n, double *out)
{
    /* Carrying runs over to a double bounds the error of single precision. */
    enum { RUN = 2048 };
    const REAL *x = x_, *probe = probe_;
    double peak = 0, sums[3] = {0};
    n *= PARTS;
    if (!probe)
        return NAME(measure_run)(x, NULL, n, n + n / 2, NULL);
    for (ptrdiff_t i = 0; i < n; i += RUN) {
        const ptrdiff_t size = n - i < RUN ? n - i : RUN;
        const double top = NAME(measure_run)(x + i, probe + i, size, n + (n - i) / 2, sums);
        peak = top > peak ? top : peak;
    }
    memcpy(out, sums, sizeof sums);
    return peak;
}

/* The bias leaves 15 bits after the binary point, so the next 8 are the integer, even of a NaN. */
INLINE void NAME(round_line)(const REAL *restrict x, ptrdiff_t n, REAL gain,
                             const REAL *restrict bias, int varied, uint8_t *restrict out)
{
    ptrdiff_t i = 0;
#ifdef __AVX2__
    const VEC same = NAME(pair)(*bias, *bias);
#define BIASED(j) (AT(x + (j)) * gain + (varied ? AT(bias + (j)) : same))
    for (; i + 32 <= n; i += 32) {
        __m256i whole[4];
        for (int u = 0; u < 4; u++) {
            const ptrdiff_t j = i + 8 * u;
            if (8 * u * REAL_BYTES % 128 == 0)
                NAME(fetch)(x, 2 * n + j / 2);
#if REAL_BYTES == 4
            whole[u] = _mm256_slli_epi32((__m256i)BIASED(j), 9);
            whole[u] = _mm256_srli_epi32(whole[u], 24);
#else
            whole[u] = (__m256i)_mm256_shuffle_ps((__m256)BIASED(j), (__m256)BIASED(j + 4), 0x88);
            whole[u] = _mm256_srli_epi32(whole[u], 15);
#endif
        }
        __m256i bytes = _mm256_packus_epi16(_mm256_packs_epi32(whole[0], whole[1]),
                                            _mm256_packs_epi32(whole[2], whole[3]));
        const __m128i a = _mm256_castsi256_si128(bytes), b = _mm256_extracti128_si256(bytes, 1);
        __m128i *target = (__m128i *)(out + i);
        _mm_storeu_si128(target, REAL_BYTES == 4 ? _mm_unpacklo_epi32(a, b)
                                                 : _mm_unpacklo_epi16(a, b));
        _mm_storeu_si128(target + 1, REAL_BYTES == 4 ? _mm_unpackhi_epi32(a, b)
                                                     : _mm_unpackhi_epi16(a, b));
    }
#undef BIASED
#endif
    for (; i < n; i++) {
        const union {
            REAL value;
            INT bits;
        } sum = {x[i] * gain + bias[varied ? i : 0]};
        out[i] = (uint8_t)(sum.bits >> 15);
    }
}

static double NAME(quantise)(const void *x, ptrdiff_t n, double peak, const void *bias, int varied,
                             uint8_t *out)
{
    /* The gain must not overflow; a line that faint is beneath every column's rounding. */
    const REAL gain = peak > (REAL_BYTES == 4 ? 1e-30 : 1e-290) ? (REAL)(126 / peak) : 0;
    if (varied)
        NAME(round_line)(x, PARTS * n, gain, bias, 1, out);
    else
        NAME(round_line)(x, PARTS * n, gain, bias, 0, out);
    return gain > 0 ? 1.0 / gain : 0;
}
