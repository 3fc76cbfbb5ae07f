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
