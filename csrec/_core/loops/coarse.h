/* Products of 8-bit lines with 16-bit weights. loops.h says what each computes. */

#ifdef __AVX2__
#define LOAD(p) _mm256_loadu_si256((const __m256i *)(p))

/* The even and odd bytes as 16-bit numbers, which is cheaper than widening them in order. */
INLINE __m256i even_bytes(__m256i v) { return _mm256_and_si256(v, _mm256_set1_epi16(255)); }
INLINE __m256i odd_bytes(__m256i v) { return _mm256_srli_epi16(v, 8); }

INLINE __m256i add_products(__m256i sum, __m256i a, __m256i b)
{
    return _mm256_add_epi32(sum, _mm256_madd_epi16(a, b));
}

enum { WIDEST = 8192 };

/* Four far-apart lines at a time, over a width from 32 to WIDEST + 31. */
static void add_along(const uint8_t *q, ptrdiff_t quarter, ptrdiff_t n, ptrdiff_t width,
                      const int16_t *w, float *out)
{
    /* The last 32 bytes may overlap those before, and have zero weights there. */
    const ptrdiff_t padded = (width + 31) / 32 * 32, last = padded - 32, overlap = padded - width;
    int16_t halves[2][WIDEST / 2 + 16];
    int64_t total = 0;
    for (ptrdiff_t i = 0; i < last; i += 2)
        total += (halves[0][i / 2] = w[i]) + (halves[1][i / 2] = w[i + 1]);
    for (ptrdiff_t i = last; i < padded; i++)
        total += halves[i % 2][i / 2] = i - overlap < last ? 0 : w[i - overlap];
    for (ptrdiff_t l = 0; l < quarter; l++) {
        int64_t sums[4] = {0};
        for (ptrdiff_t i = 0; i < padded;) {
            __m256i s[4] = {{0}};
            /* Half of 1024 products of 255 and 16383 fit in 32 bits. */
            for (const ptrdiff_t end = padded - i < 1024 ? padded : i + 1024; i < end; i += 32) {
                const __m256i a = LOAD(halves[0] + (i >> 1)), b = LOAD(halves[1] + (i >> 1));
                const uint8_t *at = q + l * n + (i < last ? i : width - 32);
                for (int u = 0; u < 4; u++) {
                    const __m256i v = LOAD(at + u * quarter * n);
                    s[u] = add_products(add_products(s[u], even_bytes(v), a), odd_bytes(v), b);
                }
            }
            const mask_s both = (mask_s)_mm256_hadd_epi32(_mm256_hadd_epi32(s[0], s[1]),
                                                          _mm256_hadd_epi32(s[2], s[3]));
            for (int u = 0; u < 4; u++)
                sums[u] += (int64_t)both[u] + both[u + 4];
        }
        for (int u = 0; u < 4; u++)
            out[l + u * quarter] += (float)(sums[u] - 128 * total);
    }
}

/* Eight lines, interleaved in pairs so that one instruction multiplies both and adds them. Each 32
   entries of out are left in the order that `unshuffle` undoes. */
static void add_across(const uint8_t *q, ptrdiff_t n, ptrdiff_t width, const int16_t *w, float *out)
{
    __m256i pairs[4];
    int32_t total = 0;
    for (int u = 0; u < 4; u++) {
        const int16_t a = w[2 * u], b = w[2 * u + 1];
        pairs[u] = _mm256_unpacklo_epi16(_mm256_set1_epi16(a), _mm256_set1_epi16(b));
        total += a + b;
    }
    for (ptrdiff_t i = 0; i < width; i += 32) {
        const __m256i start = _mm256_set1_epi32(-128 * total);
        __m256i s[4] = {start, start, start, start};
        for (int u = 0; u < 4; u++) {
            const __m256i a = LOAD(q + 2 * u * n + i), b = LOAD(q + (2 * u + 1) * n + i);
            const __m256i low = _mm256_unpacklo_epi16(a, b), high = _mm256_unpackhi_epi16(a, b);
            s[0] = add_products(s[0], even_bytes(low), pairs[u]);
            s[1] = add_products(s[1], odd_bytes(low), pairs[u]);
            s[2] = add_products(s[2], even_bytes(high), pairs[u]);
            s[3] = add_products(s[3], odd_bytes(high), pairs[u]);
        }
        for (int u = 0; u < 4; u++)
            *(vec_s *)(out + i + 8 * u) += _mm256_cvtepi32_ps(s[u]);
    }
}

static void unshuffle(float *out, ptrdiff_t width)
{
    for (ptrdiff_t i = 0; i < width; i += 32) {
        float held[32];
        memcpy(held, out + i, sizeof held);
#pragma GCC unroll 32
        for (int j = 0; j < 32; j++)
            out[i + j] = held[(j & 1) * 8 + (j & 8) * 2 + (j >> 1 & 3) + (j >> 4) * 4];
    }
}
#endif

static void coarse_along(const uint8_t *q, ptrdiff_t lines, ptrdiff_t n, const int16_t *w,
                         float *out)
{
    ptrdiff_t height = 0;
    memset(out, 0, lines * sizeof(float));
#ifdef __AVX2__
    height = n < 32 ? 0 : lines / 4 * 4;
    for (ptrdiff_t i = 0, width; height && i < n; i += width) {
        width = n - i < WIDEST + 32 ? n - i : WIDEST;
        add_along(q + i, height / 4, n, width, w + i, out);
    }
#endif
    for (ptrdiff_t l = height; l < lines; l++)
        for (ptrdiff_t i = 0; i < n;) {
            int32_t sum = 0;
            for (const ptrdiff_t end = n - i < 1024 ? n : i + 1024; i < end; i++)
                sum += (int16_t)(q[l * n + i] - 128) * w[i];
            out[l] += (float)sum;
        }
}

INLINE void add_rest(const uint8_t *restrict q, int height, ptrdiff_t first, ptrdiff_t n,
                     const int16_t *restrict w, float *restrict out)
{
    for (ptrdiff_t i = first; i < n; i++) {
        int32_t sum = 0;
        for (int u = 0; u < height; u++)
            sum += (int16_t)(q[u * n + i] - 128) * w[u];
        out[i] += (float)sum;
    }
}

static void coarse_across(const uint8_t *q, ptrdiff_t lines, ptrdiff_t n, const int16_t *w,
                          float *out)
{
    ptrdiff_t height = lines / 8 * 8, width = 0;
    memset(out, 0, n * sizeof(float));
#ifdef __AVX2__
    width = n / 32 * 32;
    for (ptrdiff_t l = 0; l < height; l += 8)
        add_across(q + l * n, n, width, w + l, out);
    unshuffle(out, width);
#endif
    for (ptrdiff_t l = 0; l < height; l += 8)
        add_rest(q + l * n, 8, width, n, w + l, out);
    for (ptrdiff_t l = height; l < lines; l++)
        add_rest(q + l * n, 1, 0, n, w + l, out);
}
