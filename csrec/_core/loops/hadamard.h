/* The fast Walsh-Hadamard transform. Lengths here count reals. */

/* The stages that pair lanes of one vector. */
INLINE VEC NAME(within)(VEC v)
{
#pragma GCC unroll 4
    for (int half = PARTS; half < LANES; half *= 2) {
        VEC partner, sign;
#pragma GCC unroll 8
        for (int l = 0; l < LANES; l++) {
            partner[l] = v[l ^ half];
            sign[l] = l & half ? -1 : 1;
        }
        v = partner + sign * v;
    }
    return v;
}

/* Two stages in one pass, on quarters of length q. */
INLINE void NAME(quarters)(REAL *x, ptrdiff_t q, int first)
{
    for (ptrdiff_t i = 0; i < q; i += LANES) {
        VEC a = AT(x + i), b = AT(x + q + i), c = AT(x + 2 * q + i), d = AT(x + 3 * q + i);
        VEC out[4] = {(a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)};
        for (int u = 0; u < 4; u++) {
            if (first)
                out[u] = NAME(within)(out[u]);
            AT(x + u * q + i) = out[u];
        }
    }
}

static void NAME(halves)(REAL *x, ptrdiff_t half)
{
    for (ptrdiff_t i = 0; i < half; i++) {
        REAL a = x[i], b = x[half + i];
        x[i] = a + b;
        x[half + i] = a - b;
    }
}

/* Depth first, so that each part is finished while it is in cache. */
static void NAME(butterflies)(REAL *x, ptrdiff_t n)
{
    if (n == 16 * LANES) {
        for (int u = 0; u < 4; u++)
            NAME(quarters)(x + 4 * u * LANES, LANES, 1);
        NAME(quarters)(x, 4 * LANES, 0);
    } else if (n >= 64 * LANES) {
        for (int u = 0; u < 4; u++)
            NAME(butterflies)(x + u * n / 4, n / 4);
        NAME(quarters)(x, n / 4, 0);
    } else if (n == 4 * LANES) {
        NAME(quarters)(x, LANES, 1);
    } else if (n > PARTS) {
        NAME(butterflies)(x, n / 2);
        NAME(butterflies)(x + n / 2, n / 2);
        NAME(halves)(x, n / 2);
    }
}

static void NAME(hadamard)(void *x, ptrdiff_t n)
{
    NAME(butterflies)(x, PARTS * n);
}
