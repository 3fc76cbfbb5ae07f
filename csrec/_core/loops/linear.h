/* Products. loops.h says what each computes. */

static void NAME(dot)(const void *a_, const void *b_, ptrdiff_t n, void *out_)
{
    const REAL *a = a_, *b = b_;
    REAL *out = out_, re = 0, im = 0;
    ptrdiff_t i = 0;
    n *= PARTS;
    if (n >= 2 * LANES) {
        VEC same[4] = {{0}}, cross[4] = {{0}};
        for (; i + 4 * LANES <= n; i += 4 * LANES)
            for (int u = 0; u < 4; u++) {
                VEC p = AT(a + i + u * LANES), q = AT(b + i + u * LANES);
                same[u] += p * q;
                if (PARTS == 2)
                    cross[u] += p * NAME(swap)(q);
            }
        for (; i + LANES <= n; i += LANES) {
            same[0] += AT(a + i) * AT(b + i);
            if (PARTS == 2)
                cross[0] += AT(a + i) * NAME(swap)(AT(b + i));
        }
        re = NAME(sum)((same[0] + same[1]) + (same[2] + same[3]));
        im = NAME(sum)(((cross[0] + cross[1]) + (cross[2] + cross[3])) * NAME(pair)(1, -1));
    }
    for (; i < n; i += PARTS) {
        re += a[i] * b[i];
        if (PARTS == 2) {
            re += a[i + 1] * b[i + 1];
            im += a[i] * b[i + 1] - a[i + 1] * b[i];
        }
    }
    out[0] = re;
    if (PARTS == 2)
        out[1] = im;
}

/* A strip of `width` vectors stays in registers while every row is added to it. */
INLINE void NAME(strip)(REAL *out, const REAL *base, const REAL *rows, ptrdiff_t stride,
                        const ptrdiff_t *index, const REAL *coef, ptrdiff_t count, int width)
{
    VEC re[8], im[8];
    for (int u = 0; u < width; u++) {
        im[u] = (VEC){0};
        re[u] = base ? AT(base + u * LANES) : im[u];
    }
    for (ptrdiff_t t = 0; t < count; t++) {
        const REAL *row = rows + (index ? index[t] : t) * stride;
        for (int u = 0; u < width; u++) {
            re[u] += AT(row + u * LANES) * coef[PARTS * t];
            if (PARTS == 2)
                im[u] += AT(row + u * LANES) * coef[2 * t + 1];
        }
    }
    for (int u = 0; u < width; u++) {
        if (PARTS == 2)
            re[u] += NAME(swap)(im[u]) * NAME(pair)(-1, 1);
        AT(out + u * LANES) = re[u];
    }
}

static void NAME(combine)(void *out_, const void *base_, const void *rows_, ptrdiff_t stride,
                          const ptrdiff_t *index, const void *coef_, ptrdiff_t count, ptrdiff_t n)
{
    /* More rows at once than the cache has ways would evict each other when the stride is a
       power of two, and outrun the prefetcher. */
    enum { WIDE = 8 / PARTS, STREAMS = 8 };
    const REAL *base = base_, *rows = rows_, *coef = coef_;
    REAL *out = out_;
    n *= PARTS;
    stride *= PARTS;
    do {
        ptrdiff_t i = 0, now = count < STREAMS ? count : STREAMS;
        for (; i + WIDE * LANES <= n; i += WIDE * LANES)
            NAME(strip)(out + i, base ? base + i : NULL, rows + i, stride, index, coef, now, WIDE);
        for (; i + LANES <= n; i += LANES)
            NAME(strip)(out + i, base ? base + i : NULL, rows + i, stride, index, coef, now, 1);
        for (; i < n; i += PARTS) {
            REAL re = base ? base[i] : 0, im = base ? base[i + PARTS - 1] : 0;
            for (ptrdiff_t t = 0; t < now; t++) {
                const REAL *a = rows + (index ? index[t] : t) * stride + i, *c = coef + PARTS * t;
                re += a[0] * c[0];
                if (PARTS == 2) {
                    re -= a[1] * c[1];
                    im += a[0] * c[1] + a[1] * c[0];
                }
            }
            out[i] = re;
            if (PARTS == 2)
                out[i + 1] = im;
        }
        base = out;
        coef += PARTS * now;
        if (index)
            index += now;
        else
            rows += now * stride;
        count -= now;
    } while (count > 0);
}

/* Rows i to i + height - 1: each stored entry serves its own row and its mirror image. */
INLINE void NAME(band)(const REAL *G, ptrdiff_t stride, const REAL *x, REAL *y, ptrdiff_t i,
                       int height)
{
    VEC same[4], cross[4], re[4], im[4];
    ptrdiff_t j = 0;
    for (int u = 0; u < height; u++) {
        const REAL *own = x + PARTS * (i + u);
        same[u] = cross[u] = (VEC){0};
        re[u] = NAME(pair)(own[0], PARTS == 2 ? -own[0] : own[0]);
        im[u] = NAME(pair)(own[PARTS - 1], own[PARTS - 1]);
    }
    for (; j + LANES <= PARTS * i; j += LANES) {
        VEC v = AT(x + j), total = AT(y + j);
        for (int u = 0; u < height; u++) {
            VEC g = AT(G + (i + u) * stride + j);
            same[u] += g * v;
            total += g * re[u];
            if (PARTS == 2) {
                g = NAME(swap)(g);
                cross[u] += g * v;
                total += g * im[u];
            }
        }
        AT(y + j) = total;
    }
    for (int u = 0; u < height; u++) {
        const ptrdiff_t d = PARTS * (i + u);
        const REAL *g = G + (i + u) * stride;
        REAL sum_re = NAME(sum)(same[u] * NAME(pair)(1, PARTS == 2 ? -1 : 1));
        REAL sum_im = NAME(sum)(cross[u]);
        for (ptrdiff_t l = j; l < d; l += PARTS) {
            sum_re += g[l] * x[l];
            y[l] += g[l] * x[d];
            if (PARTS == 2) {
                sum_re -= g[l + 1] * x[l + 1];
                sum_im += g[l] * x[l + 1] + g[l + 1] * x[l];
                y[l] += g[l + 1] * x[d + 1];
                y[l + 1] += g[l] * x[d + 1] - g[l + 1] * x[d];
            }
        }
        y[d] = sum_re + g[d] * x[d];
        if (PARTS == 2)
            y[d + 1] = sum_im + g[d] * x[d + 1];
    }
}

static void NAME(hermitian)(const void *G, ptrdiff_t stride, const void *x, void *y, ptrdiff_t n)
{
    enum { HEIGHT = 4 / PARTS };
    ptrdiff_t i = 0;
    for (; i + HEIGHT <= n; i += HEIGHT)
        NAME(band)(G, PARTS * stride, x, y, i, HEIGHT);
    for (; i < n; i++)
        NAME(band)(G, PARTS * stride, x, y, i, 1);
}

static void NAME(modulate)(void *x_, const void *w_, const void *factor, ptrdiff_t n)
{
    REAL *restrict x = x_;
    const REAL *restrict w = w_;
    const REAL fr = ((const REAL *)factor)[0], fi = ((const REAL *)factor)[PARTS - 1];
    for (ptrdiff_t i = 0; i < PARTS * n; i += PARTS)
        if (PARTS == 2) {
            REAL wr = w[i] * fr - w[i + 1] * fi, wi = w[i] * fi + w[i + 1] * fr;
            REAL re = x[i], im = x[i + 1];
            x[i] = re * wr - im * wi;
            x[i + 1] = re * wi + im * wr;
        } else
            x[i] *= w[i] * fr;
}

INLINE void NAME(pair_strip)(REAL *first, REAL *second, const REAL *x, const ptrdiff_t *offset,
                             const REAL *taps, ptrdiff_t count, int width)
{
    VEC a[4] = {{0}}, b[4] = {{0}};
    for (ptrdiff_t t = 0; t < count; t++)
        for (int u = 0; u < width; u++) {
            const VEC v = AT(x + offset[t] + u * LANES);
            a[u] += v * taps[t];
            b[u] += v * taps[count + t];
        }
    for (int u = 0; u < width; u++)
        AT(first + u * LANES) = a[u], AT(second + u * LANES) = b[u];
}

static void NAME(filter_pair)(void *first_, void *second_, const void *x_, const ptrdiff_t *offset,
                              const void *taps_, ptrdiff_t count, ptrdiff_t n)
{
    REAL *first = first_, *second = second_;
    const REAL *x = x_, *taps = taps_;
    ptrdiff_t i = 0;
    for (; i + 4 * LANES <= n; i += 4 * LANES)
        NAME(pair_strip)(first + i, second + i, x + i, offset, taps, count, 4);
    for (; i + LANES <= n; i += LANES)
        NAME(pair_strip)(first + i, second + i, x + i, offset, taps, count, 1);
    for (; i < n; i++) {
        REAL a = 0, b = 0;
        for (ptrdiff_t t = 0; t < count; t++)
            a += x[i + offset[t]] * taps[t], b += x[i + offset[t]] * taps[count + t];
        first[i] = a, second[i] = b;
    }
}

/* Four rows at once share the loads of v. */
INLINE void NAME(some_dots)(REAL *out, const REAL *rows, const ptrdiff_t *index, ptrdiff_t first,
                            int height, const REAL *v, ptrdiff_t n)
{
    const REAL *row[4];
    VEC same[4], cross[4];
    ptrdiff_t i = 0;
    for (int u = 0; u < height; u++) {
        row[u] = rows + (index ? index[first + u] : first + u) * n;
        same[u] = cross[u] = (VEC){0};
    }
    for (; i + LANES <= n; i += LANES)
        for (int u = 0; u < height; u++) {
            same[u] += AT(row[u] + i) * AT(v + i);
            if (PARTS == 2)
                cross[u] += AT(row[u] + i) * NAME(swap)(AT(v + i));
        }
    for (int u = 0; u < height; u++) {
        REAL re = NAME(sum)(same[u]), im = NAME(sum)(cross[u] * NAME(pair)(1, -1));
        for (ptrdiff_t j = i; j < n; j += PARTS) {
            re += row[u][j] * v[j];
            if (PARTS == 2) {
                re += row[u][j + 1] * v[j + 1];
                im += row[u][j] * v[j + 1] - row[u][j + 1] * v[j];
            }
        }
        out[PARTS * (first + u)] = re;
        if (PARTS == 2)
            out[2 * (first + u) + 1] = im;
    }
}

static void NAME(dots)(void *out, const void *rows, const ptrdiff_t *index, ptrdiff_t count,
                       const void *v, ptrdiff_t n)
{
    ptrdiff_t t = 0;
    for (; t + 4 <= count; t += 4)
        NAME(some_dots)(out, rows, index, t, 4, v, PARTS * n);
    for (; t < count; t++)
        NAME(some_dots)(out, rows, index, t, 1, v, PARTS * n);
}

static void NAME(outer)(void *H_, ptrdiff_t stride, const void *u_, double factor, ptrdiff_t n)
{
    const REAL *u = u_;
    REAL *row = H_;
    for (ptrdiff_t i = 0; i < n; i++, row += stride) {
        const REAL weight = (REAL)factor * u[i];
        for (ptrdiff_t j = 0; j < n; j += LANES)
            AT(row + j) += weight * AT(u + j);
    }
}
