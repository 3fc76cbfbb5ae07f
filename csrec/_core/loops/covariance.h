/* Inverts the covariances of several columns at once, one in each lane. loops.h has the formulas. */

#if PARTS == 1
#define invert_s NULL
#define invert_d NULL
#else

#define WIDE NAME(wide)
#define ENTRIES NAME(entries)
typedef REAL WIDE __attribute__((vector_size(CSREC_ABREAST_BYTES), may_alias));
typedef struct {
    WIDE re, im;
} ENTRIES;

/* out[u] = np.vdot(a, b[u]) over a range. Two sums at once hide the latency of each. */
INLINE void NAME(two_dots)(const ENTRIES *a, const ENTRIES *b0, const ENTRIES *b1, ptrdiff_t from,
                           ptrdiff_t to, ENTRIES *out)
{
    WIDE rr[2] = {{0}}, ii[2] = {{0}}, ri[2] = {{0}}, ir[2] = {{0}};
    for (ptrdiff_t k = from; k < to; k++)
        for (int u = 0; u < 2; u++) {
            const ENTRIES *b = (u ? b1 : b0) + k;
            rr[u] += a[k].re * b->re;
            ii[u] += a[k].im * b->im;
            ri[u] += a[k].re * b->im;
            ir[u] += a[k].im * b->re;
        }
    for (int u = 0; u < 2; u++)
        out[u] = (ENTRIES){rr[u] + ii[u], ri[u] - ir[u]};
}

/* Cholesky's factor, in place, with reciprocals on its diagonal. Row m, a further one, is solved
   for too. Rounding cannot take a pivot below half the noise. */
static void NAME(factorise)(ENTRIES *L, ptrdiff_t m, const REAL *noise)
{
    ENTRIES sums[2];
    for (ptrdiff_t j = 0; j < m; j++) {
        ENTRIES *above = L + j * m;
        NAME(two_dots)(above, above, above, 0, j, sums);
        WIDE pivot = above[j].re - sums[0].re;
        for (int l = 0; l < CSREC_ABREAST_BYTES / REAL_BYTES; l++)
            pivot[l] = 1 / sqrt(pivot[l] > noise[l] / 2 ? pivot[l] : noise[l] / 2);
        above[j].re = pivot;
        for (ptrdiff_t i = j + 1; i <= m; i += 2) {
            ENTRIES *rows[2] = {L + i * m, L + (i + (i < m)) * m};
            NAME(two_dots)(above, rows[0], rows[1], 0, j, sums);
            for (int u = 0; u <= (i < m); u++)
                rows[u][j] = (ENTRIES){(rows[u][j].re - sums[u].re) * pivot,
                                       (rows[u][j].im - sums[u].im) * pivot};
        }
    }
}

/* V = inv(L)^H, whose entries just below the diagonal are set to zero. */
static void NAME(invert_factor)(const ENTRIES *L, ENTRIES *V, ptrdiff_t m)
{
    const WIDE zero = {0};
    ENTRIES sums[2];
    for (ptrdiff_t i = 0; i < m; i++) {
        const WIDE pivot = L[i * m + i].re;
        for (ptrdiff_t j = 0; j < i; j += 2) {
            ENTRIES *rows[2] = {V + j * m, V + (j + (j + 1 < i)) * m};
            NAME(two_dots)(L + i * m, rows[0], rows[1], j, i, sums);
            for (int u = 0; u < 2; u++)
                rows[u][i] = (ENTRIES){-sums[u].re * pivot, -sums[u].im * pivot};
        }
        V[i * m + i] = (ENTRIES){pivot, zero};
        if (i)
            V[i * m + i - 1] = (ENTRIES){zero, zero};
    }
}

static void NAME(invert)(const csrec_covariances *job)
{
    enum { COLUMNS = CSREC_ABREAST_BYTES / REAL_BYTES };
    const ptrdiff_t m = job->samples, bins = job->bins;
    const REAL *noise = job->noise, *given_gains = job->gains;
    REAL *by_lag = job->by_lag, *y = job->y;
    ENTRIES *L = job->scratch, *V = L + (m + 1) * m, *conjugate_y = L + m * m, sums[2];
    ENTRIES *lagged = V + m * m;
    WIDE *gains = (WIDE *)(lagged + job->distinct), all_noise;

    for (int l = 0; l < COLUMNS; l++) {
        all_noise[l] = noise[l];
        for (ptrdiff_t i = 0; i < m; i++) {
            gains[i][l] = given_gains[l * m + i];
            conjugate_y[i].re[l] = y[2 * (l * m + i)];
            conjugate_y[i].im[l] = -y[2 * (l * m + i) + 1];
        }
        for (ptrdiff_t d = 0; d < job->distinct; d++) {
            lagged[d].re[l] = by_lag[2 * (l * bins + job->lags[d])];
            lagged[d].im[l] = by_lag[2 * (l * bins + job->lags[d]) + 1];
        }
    }
    for (ptrdiff_t i = 0; i < m; i++) {
        for (ptrdiff_t j = 0; j <= i; j++) {
            const ENTRIES *r = lagged + job->pairs[i * m + j];
            L[i * m + j] = (ENTRIES){r->re * (gains[i] * gains[j]), r->im * (gains[i] * gains[j])};
        }
        L[i * m + i].re += all_noise;
    }
    NAME(factorise)(L, m, noise);
    NAME(invert_factor)(L, V, m);

    memset(lagged, 0, job->distinct * sizeof(ENTRIES));
    for (ptrdiff_t i = 0; i < m; i++) {
        for (ptrdiff_t j = 0; j <= i; j += 2) {
            NAME(two_dots)(V + i * m, V + j * m, V + (j + (j < i)) * m, i, m, sums);
            for (int u = 0; u <= (j < i); u++) {
                const WIDE weight = gains[i] * gains[j + u] * (REAL)(j + u < i ? 2 : 1);
                ENTRIES *total = lagged + job->pairs[i * m + j + u];
                total->re += weight * sums[u].re;
                total->im -= weight * sums[u].im;
            }
        }
        NAME(two_dots)(conjugate_y, V + i * m, V + i * m, i, m, sums);
        for (int l = 0; l < COLUMNS; l++) {
            y[2 * (l * m + i)] = sums[0].re[l];
            y[2 * (l * m + i) + 1] = sums[0].im[l];
        }
    }
    memset(by_lag, 0, 2 * COLUMNS * bins * sizeof(REAL));
    for (int l = 0; l < COLUMNS; l++)
        for (ptrdiff_t d = 0; d < job->distinct; d++) {
            by_lag[2 * (l * bins + job->lags[d])] = lagged[d].re[l];
            by_lag[2 * (l * bins + job->lags[d]) + 1] = lagged[d].im[l];
        }
}

#undef WIDE
#undef ENTRIES
#endif
