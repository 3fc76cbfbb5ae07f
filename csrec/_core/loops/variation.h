/* Total variation denoising on one stretch of an image. loops.h says what each computes.

   Each loop is compiled for every count of axes and parts, so that a pixel stays in registers. */

#define FOR_EACH_GROUP(job, call) \
    const ptrdiff_t count = job->isotropic ? job->axes : 1; \
    for (ptrdiff_t axis = 0; axis < job->axes; axis += count) \
        if (job->parts == 1) \
            count == 1 ? call(1, 1) : count == 2 ? call(2, 1) : call(3, 1); \
        else \
            count == 1 ? call(1, 2) : count == 2 ? call(2, 2) : call(3, 2)

/* The dual step for `count` axes from `axis` on, whose differences share one norm. */
INLINE void ascend(const csrec_variation *job, ptrdiff_t first, ptrdiff_t n, float sigma,
                   ptrdiff_t axis, int count, int parts)
{
    const float *ahead = job->ahead + first, *next[3], lam = job->lam;
    float *p[3];
    for (int c = 0; c < count; c++) {
        next[c] = ahead + job->forward[axis + c];
        p[c] = job->dual + (axis + c) * job->plane + first;
    }
    INDEPENDENT for (ptrdiff_t i = 0; i < n; i += parts) {
        float moved[3][2], energy = 0;
        UNROLLED for (int c = 0; c < count; c++)
            UNROLLED for (int u = 0; u < parts; u++) {
                moved[c][u] = p[c][i + u] + sigma * (next[c][i + u] - ahead[i + u]);
                energy += moved[c][u] * moved[c][u];
            }
        const float size = sqrtf(energy), cut = lam / (size > lam ? size : lam);
        UNROLLED for (int c = 0; c < count; c++)
            UNROLLED for (int u = 0; u < parts; u++)
                p[c][i + u] = cut * moved[c][u];
    }
}

/* Entry i of noisy - L^H dual. */
INLINE float pulled(const csrec_variation *job, ptrdiff_t i, int axes)
{
    float value = job->noisy[i];
    UNROLLED for (int c = 0; c < axes; c++)
        value += job->dual[c * job->plane + i] - job->dual[c * job->plane + i - job->steps[c]];
    return value;
}

INLINE void descend(const csrec_variation *job, ptrdiff_t first, ptrdiff_t n, float share,
                    float theta, int axes)
{
    float *x = job->x, *ahead = job->ahead;
    const float least = job->positive ? 0 : -INFINITY;
    INDEPENDENT for (ptrdiff_t i = first; i < first + n; i++) {
        const float moved = x[i] + share * (pulled(job, i, axes) - x[i]);
        const float next = moved > least ? moved : least;
        ahead[i] = next + theta * (next - x[i]);
        x[i] = next;
    }
}

static void vary(const csrec_variation *job, ptrdiff_t first, ptrdiff_t n, float sigma, float tau,
                 float theta)
{
#define ASCEND(count, parts) ascend(job, first, n, sigma, axis, count, parts)
    FOR_EACH_GROUP(job, ASCEND);
#define DESCEND(axes) descend(job, first, n, tau / (1 + tau), theta, axes)
    job->axes == 1 ? DESCEND(1) : job->axes == 2 ? DESCEND(2) : DESCEND(3);
}

INLINE double sum_of(const float *values, ptrdiff_t n)
{
    enum { WIDE = VECTOR_BYTES / sizeof(float) };
    vec_s sums = {0};
    ptrdiff_t i = 0;
    for (; i + WIDE <= n; i += WIDE)
        sums += *(const vec_s *)(values + i);
    double total = sum_s(sums);
    for (; i < n; i++)
        total += values[i];
    return total;
}

INLINE void weigh_differences(const csrec_variation *job, ptrdiff_t first, ptrdiff_t n,
                              double *sums, ptrdiff_t axis, int count, int parts)
{
    float sizes[CSREC_STRETCH], inner[CSREC_STRETCH];
    const float *x = job->x + first, *p = job->dual + axis * job->plane + first;
    for (ptrdiff_t j = 0; j < n / parts; j++) {
        float energy = 0, product = 0;
        UNROLLED for (int c = 0; c < count; c++)
            UNROLLED for (int u = 0; u < parts; u++) {
                const ptrdiff_t i = j * parts + u;
                const float difference = x[i + job->forward[axis + c]] - x[i];
                energy += difference * difference;
                product += difference * p[c * job->plane + i];
            }
        sizes[j] = sqrtf(energy), inner[j] = product;
    }
    sums[0] += sum_of(sizes, n / parts);
    sums[1] += sum_of(inner, n / parts);
}

INLINE void weigh_fit(const csrec_variation *job, ptrdiff_t first, ptrdiff_t n, double *sums,
                      int axes)
{
    float excess[CSREC_STRETCH], energy[CSREC_STRETCH];
    const float *x = job->x + first, *noisy = job->noisy + first;
    const float least = job->positive ? 0 : -INFINITY;
    for (ptrdiff_t i = 0; i < n; i++) {
        const float target = pulled(job, first + i, axes), best = target > least ? target : least;
        excess[i] = (x[i] - best) * ((x[i] - target) + (best - target));
        energy[i] = (x[i] - noisy[i]) * (x[i] - noisy[i]);
    }
    sums[2] += sum_of(excess, n) / 2;
    sums[3] += sum_of(energy, n) / 2;
}

static void weigh(const csrec_variation *job, ptrdiff_t first, ptrdiff_t n, double *sums)
{
#define DIFFERENCES(count, parts) weigh_differences(job, first, n, sums, axis, count, parts)
    FOR_EACH_GROUP(job, DIFFERENCES);
#define FIT(axes) weigh_fit(job, first, n, sums, axes)
    job->axes == 1 ? FIT(1) : job->axes == 2 ? FIT(2) : FIT(3);
}
