/* Denoising eight similar patches with no guide: a smooth threshold on their 3-D transform, as in
   the first stage of BM3D (Dabov, Foi, Katkovnik and Egiazarian, 2007). The threshold is one. */

/* `sum` is a sum of `count` patches with signs, so the coefficient is that over the root of count.
   Returns it times c^4 / (1 + c^4), and over count, as the inverse transform needs it. */
INLINE row8 shrunk(row8 sum, float count, row8 spared, row8 *kept)
{
    row8 energy = sum * sum + (spared + 1e-6f); /* which keeps clear of denormal numbers */
    energy *= energy;
    row8 factor = energy / (energy + count * count);
    *kept += factor * factor;
    return sum * (factor * (1 / count));
}

/* Haar across the group, shrinkage, and back. Returns how many coefficients were kept. */
INLINE float shrink_group(row8 group[8][8])
{
    const row8 none = {0}, mean = {1e4f};
    row8 kept = none;
    for (int i = 0; i < 8; i++) {
        row8 pair[4], fine[4];
        UNROLLED for (int j = 0; j < 4; j++) {
            pair[j] = group[2 * j][i] + group[2 * j + 1][i];
            fine[j] = shrunk(group[2 * j][i] - group[2 * j + 1][i], 2, none, &kept);
        }
        row8 first = pair[0] + pair[1], second = pair[2] + pair[3];
        row8 all = shrunk(first + second, 8, i ? none : mean, &kept);
        row8 halves = shrunk(first - second, 8, none, &kept);
        UNROLLED for (int j = 0; j < 2; j++) {
            row8 half = j ? all - halves : all + halves;
            row8 middle = shrunk(pair[2 * j] - pair[2 * j + 1], 4, none, &kept);
            group[4 * j][i] = half + middle + fine[2 * j];
            group[4 * j + 1][i] = half + middle - fine[2 * j];
            group[4 * j + 2][i] = half - middle + fine[2 * j + 1];
            group[4 * j + 3][i] = half - middle - fine[2 * j + 1];
        }
    }
    return sum_of_row(kept);
}

static void threshold_group(const csrec_patches *job, const ptrdiff_t *corners)
{
    row8 groups[CSREC_MOST_CHANNELS][8][8], across[8];
    const ptrdiff_t width = job->width;
    float kept = 0;
    for (int c = 0; c < job->channels; c++) {
        for (int p = 0; p < 8; p++)
            to_cosines(job->image + c * job->plane + corners[p], width, groups[c][p]);
        kept += shrink_group(groups[c]);
        for (int p = 0; p < 8; p++)
            cosines_back(groups[c][p]);
    }
    /* A group that needs few coefficients is the more reliable. */
    UNROLLED for (int i = 0; i < 8; i++)
        across[i] = taper * (taper[i] / (1 + kept));
    for (int p = 0; p < 8; p++) {
        for (int c = 0; c < job->channels; c++) {
            float *sum = job->sums + c * job->plane + corners[p];
            const float *spectra = (const float *)groups[c][p];
            __asm__("" : "+r"(spectra)); /* broadcast from memory, and not by shuffles */
            UNROLLED for (int i = 0; i < 8; i++)
                ROW(sum + i * width) += across[i] * times_matrix(spectra + 8 * i, waves);
        }
        UNROLLED for (int i = 0; i < 8; i++)
            ROW(job->weights + corners[p] + i * width) += across[i];
    }
}
