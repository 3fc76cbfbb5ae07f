/* Coordinate descent on a Gram matrix. loops.h says what it computes. */

static int NAME(sweep)(const void *G_, void *x_, void *g_, ptrdiff_t n,
                       double *const *curvatures, const double *level, const double *tolerance,
                       int positive)
{
    const ptrdiff_t length = PARTS * n;
    const REAL *row = G_;
    REAL *x = x_, *g = g_;
    /* Each update waits for the one before, so the next correlation is kept out of memory. */
    REAL next_re = n ? g[0] : 0, next_im = n && PARTS == 2 ? g[1] : 0;
    int settled = 1;
    for (ptrdiff_t j = 0; j < n; j++, row += length) {
        const ptrdiff_t here = PARTS * j, ahead = j + 1 < n ? here + PARTS : 0;
        const REAL pace = 1 / *curvatures[j], cut = pace * level[j], slack = pace * tolerance[j];
        REAL re = x[here] + pace * next_re, im = PARTS == 2 ? x[here + 1] + pace * next_im : 0;
        if (PARTS == 2) {
            const REAL size = re * re + im * im;
            const REAL kept = size > cut * cut ? 1 - sqrt(size) * (cut / size) : 0;
            re *= kept, im *= kept;
        } else
            re = re > cut ? re - cut : re < -cut && !positive ? re + cut : 0;
        const REAL less_re = x[here] - re, less_im = PARTS == 2 ? x[here + 1] - im : 0;
        next_re = g[ahead] + less_re * row[ahead];
        if (PARTS == 2) {
            next_re -= less_im * row[ahead + 1];
            next_im = g[ahead + 1] + less_re * row[ahead + 1] + less_im * row[ahead];
        }
        if (less_re == 0 && less_im == 0)
            continue;
        settled &= less_re * less_re + less_im * less_im <= slack * slack;
        x[here] = re;
        if (PARTS == 2)
            x[here + 1] = im;
        const VEC turned = NAME(pair)(-less_im, less_im);
        ptrdiff_t i = 0;
        _Pragma("GCC unroll 4") for (; i + LANES <= length; i += LANES) {
            VEC sum = AT(g + i) + AT(row + i) * less_re;
            if (PARTS == 2)
                sum += NAME(swap)(AT(row + i)) * turned;
            AT(g + i) = sum;
        }
        for (; i < length; i += PARTS) {
            g[i] += less_re * row[i];
            if (PARTS == 2) {
                g[i] -= less_im * row[i + 1];
                g[i + 1] += less_re * row[i + 1] + less_im * row[i];
            }
        }
    }
    return settled;
}
