/* Searches. loops.h says what each computes. */

/* The keys of one vector; a complex entry's key fills both of its lanes. */
INLINE VEC NAME(keys)(VEC v, int positive)
{
    if (PARTS == 2) {
        v *= v;
        return v + NAME(swap)(v);
    }
    return positive ? v : NAME(abs)(v);
}

INLINE REAL NAME(key)(const REAL *x, int positive)
{
    return PARTS == 2 ? x[0] * x[0] + x[1] * x[1] : positive ? x[0] : (REAL)fabs(x[0]);
}

static ptrdiff_t NAME(scan)(const void *x_, ptrdiff_t *position, ptrdiff_t n, int positive,
                            double bar_, ptrdiff_t *index, double *key, ptrdiff_t room)
{
    enum { GROUP = 4 * LANES / PARTS };
    const REAL *x = x_, bar = (REAL)bar_;
    ptrdiff_t i = *position, found = 0;
    while (i < n && found < room) {
        /* Skip whole groups that hold nothing, then read one group without a branch. */
        for (; i + GROUP <= n; i += GROUP) {
            MASK hit = {0};
            for (int u = 0; u < 4; u++)
                hit |= NAME(keys)(AT(x + PARTS * i + u * LANES), positive) > bar;
            if (NAME(bits)(hit))
                break;
        }
        for (ptrdiff_t end = i + GROUP < n ? i + GROUP : n; i < end && found < room; i++) {
            REAL value = NAME(key)(x + PARTS * i, positive);
            index[found] = i;
            key[found] = value;
            found += value > bar;
        }
    }
    *position = i;
    return found;
}

static ptrdiff_t NAME(worst)(const void *g_, const void *costs_, double lam_, int positive,
                             ptrdiff_t n, double *excess)
{
    const REAL *g = g_, *costs = costs_, lam = (REAL)lam_;
    const MASK kept = positive ? ~(MASK){0} : ~(MASK)NAME(pair)(-0.0, -0.0);
#define EXCESS(i) ((VEC)((MASK)AT(g + (i)) & kept) - lam * AT(costs + (i)))
    VEC tops[4] = {{0}};
    ptrdiff_t i = 0, where = -1;
    for (; i + 4 * LANES <= n; i += 4 * LANES)
        for (int u = 0; u < 4; u++)
            tops[u] = NAME(max)(EXCESS(i + u * LANES), tops[u]);
    const REAL top = NAME(top)(NAME(max)(NAME(max)(tops[0], tops[1]), NAME(max)(tops[2], tops[3])));
    for (ptrdiff_t j = 0; top > 0 && j < i; j += LANES) {
        const unsigned hits = NAME(bits)(EXCESS(j) >= top);
        if (hits) {
            where = j + __builtin_ctz(hits);
            break;
        }
    }
#undef EXCESS
    *excess = where < 0 ? 0 : top;
    for (; i < n; i++) {
        const REAL own = (positive ? g[i] : (REAL)fabs(g[i])) - lam * costs[i];
        if (own > *excess)
            *excess = own, where = i;
    }
    return where;
}
