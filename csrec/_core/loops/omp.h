/* One step of OMP on a Gram matrix. loops.h says what it computes. */

#define STRIP (CSREC_STRIP_BYTES / REAL_BYTES)

/* Row t of Q and the new correlations, for one strip, which is read from end to end. */
INLINE void NAME(update_strip)(REAL *strip, ptrdiff_t t, const REAL *g, const REAL *coef,
                               const REAL *step)
{
    enum { WIDE = 8 / PARTS };
    const VEC turn = NAME(pair)(-step[PARTS - 1], step[PARTS - 1]);
    const REAL along = step[0];
    VEC top[2] = {{0}};
    for (int i = 0; i < STRIP; i += WIDE * LANES) {
        REAL *c = strip + i, *q = c + 2 * STRIP;
        VEC re[WIDE], im[WIDE];
        for (int u = 0; u < WIDE; u++)
            re[u] = AT(g + i + u * LANES), im[u] = (VEC){0};
        for (ptrdiff_t s = 0; s < t; s++, q += STRIP)
            for (int u = 0; u < WIDE; u++) {
                re[u] += AT(q + u * LANES) * coef[PARTS * s];
                if (PARTS == 2)
                    im[u] += AT(q + u * LANES) * coef[2 * s + 1];
            }
        for (int u = 0; u < WIDE; u++) {
            if (PARTS == 2) /* times the conjugate */
                re[u] += NAME(swap)(im[u]) * NAME(pair)(1, -1);
            VEC v = AT(c + u * LANES) + re[u] * along;
            if (PARTS == 2)
                v += NAME(swap)(re[u]) * turn;
            AT(q + u * LANES) = re[u];
            AT(c + u * LANES) = v;
            top[u % 2] = NAME(max)(NAME(keys)(v, 0), top[u % 2]);
        }
    }
    AT(strip + STRIP) = NAME(max)(top[0], top[1]);
}

INLINE void NAME(load_strip)(REAL *strip, const REAL *g)
{
    VEC top[2] = {{0}};
    for (int u = 0; u < STRIP / LANES; u++) {
        const VEC v = AT(g + u * LANES) * NAME(pair)(1, PARTS == 2 ? -1 : 1);
        AT(strip + u * LANES) = v;
        top[u % 2] = NAME(max)(NAME(keys)(v, 0), top[u % 2]);
    }
    AT(strip + STRIP) = NAME(max)(top[0], top[1]);
}

static ptrdiff_t NAME(omp_step)(void *state, ptrdiff_t depth, ptrdiff_t t, const void *row,
                                const void *coef, const void *step, ptrdiff_t n, double doubt)
{
    REAL *strip = state, tail[STRIP];
    VEC best = {0};
    n *= PARTS;
    for (ptrdiff_t i = 0; i < n; i += STRIP, strip += depth * STRIP) {
        const REAL *g = (const REAL *)row + i;
        for (int line = 0; line < CSREC_STRIP_BYTES; line += 64)
            __builtin_prefetch((const void *)((uintptr_t)g + 2 * CSREC_STRIP_BYTES + line));
        if (n - i < STRIP)
            g = memcpy(memset(tail, 0, sizeof tail), g, (n - i) * sizeof(REAL));
        if (step)
            NAME(update_strip)(strip, t, g, coef, step);
        else
            NAME(load_strip)(strip, g);
        best = NAME(max)(AT(strip + STRIP), best);
    }
    REAL bar = NAME(top)(best);
    if (doubt > 0) {
        const double size = (PARTS == 2 ? sqrt(bar) : bar) - doubt;
        bar = (REAL)(PARTS == 2 ? size * fabs(size) : size);
    }
    if (!(bar > 0))
        return -1;
    ptrdiff_t where = -1;
    strip = state;
    for (ptrdiff_t i = 0; i < n; i += STRIP, strip += depth * STRIP) {
        if (!NAME(bits)(AT(strip + STRIP) >= bar))
            continue;
        uint64_t hits = 0;
        for (int u = 0; u < STRIP; u += LANES)
            hits |= (uint64_t)NAME(bits)(NAME(keys)(AT(strip + u), 0) >= bar) << u;
        if (!hits)
            continue;
        const int first = __builtin_ctzll(hits);
        if (doubt > 0 && (where >= 0 || hits >> first >> PARTS))
            return -1;
        if (where < 0)
            where = (i + first) / PARTS;
    }
    return where < n / PARTS ? where : -1;
}

static ptrdiff_t NAME(omp_rank)(const void *state, ptrdiff_t depth, ptrdiff_t t, double inverse,
                                void *distances, ptrdiff_t n, double least)
{
    const REAL *strip = state, shrink = (REAL)inverse, floor = (REAL)least;
    REAL *left = distances, best = 0, gains[STRIP];
    ptrdiff_t where = -1;
    for (ptrdiff_t i = 0; i < PARTS * n; i += STRIP, strip += depth * STRIP) {
        VEC tops = {0};
        for (int u = 0; u < STRIP; u += LANES) {
            VEC q = AT(strip + (t + 2) * STRIP + u), c = AT(strip + u);
            q *= q, c *= c;
            if (PARTS == 2)
                q += NAME(swap)(q), c += NAME(swap)(c);
            const VEC apart = (t ? AT(left + i + u) : NAME(pair)(1, 1)) - shrink * q;
            AT(left + i + u) = apart;
            AT(gains + u) = (VEC)((MASK)(c / apart) & (apart > floor));
            tops = NAME(max)(AT(gains + u), tops);
        }
        if (NAME(bits)(tops > best)) {
            best = NAME(top)(tops);
            int u = 0;
            while (!NAME(bits)(AT(gains + u) >= best))
                u += LANES;
            where = (i + u + __builtin_ctz(NAME(bits)(AT(gains + u) >= best))) / PARTS;
        }
    }
    return where;
}

#undef STRIP
