/* Searches. loops.h says what each computes. */

/* The keys of one vector; a complex entry's key fills both of its lanes. */
INLINE VEC NAME(keys)(VEC v, int positive)
{
    if (PARTS == 2) {
        v *= v;
        return v + NAME(swap)(v);
    }
    if (positive)
        return v;
    return (VEC)((MASK)v & ~(MASK)NAME(pair)(-0.0, -0.0));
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
            if (NAME(any)(hit))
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

static ptrdiff_t NAME(update_peak)(void *x_, const void *d_, const void *factor, ptrdiff_t n)
{
    /* Only the winning run is searched for the position. */
    enum { RUN = 16 * LANES };
    REAL *x = x_, peak = -1;
    const REAL *d = d_, fr = ((const REAL *)factor)[0], fi = ((const REAL *)factor)[PARTS - 1];
    const VEC turn = NAME(pair)(-fi, fi);
    ptrdiff_t i = 0, where = 0;
    n *= PARTS;
    for (; i + RUN <= n; i += RUN) {
        VEC top[2] = {{0}};
        for (int u = 0; u < RUN / LANES; u++) {
            VEC step = AT(d + i + u * LANES), v = AT(x + i + u * LANES) + step * fr;
            if (PARTS == 2)
                v += NAME(swap)(step) * turn;
            AT(x + i + u * LANES) = v;
            top[u % 2] = NAME(max)(NAME(keys)(v, 0), top[u % 2]);
        }
        top[0] = NAME(max)(top[0], top[1]);
        REAL best = top[0][0];
        for (int l = PARTS; l < LANES; l += PARTS)
            best = top[0][l] > best ? top[0][l] : best;
        where = best > peak ? i : where;
        peak = best > peak ? best : peak;
    }
    if (i > 0) {
        ptrdiff_t end = where + RUN - LANES;
        while (where < end && !NAME(any)(NAME(keys)(AT(x + where), 0) >= peak))
            where += LANES;
        VEC keys = NAME(keys)(AT(x + where), 0);
        int lane = 0;
        for (int l = LANES - PARTS; l >= 0; l -= PARTS)
            lane = keys[l] >= peak ? l : lane;
        where += lane;
    }
    for (; i < n; i += PARTS) {
        x[i] += d[i] * fr;
        if (PARTS == 2) {
            x[i] -= d[i + 1] * fi;
            x[i + 1] += d[i + 1] * fr + d[i] * fi;
        }
        REAL key = NAME(key)(x + i, 0);
        where = key > peak ? i : where;
        peak = key > peak ? key : peak;
    }
    return where / PARTS;
}
