/* Perona and Malik's diffusion. loops.h says what it computes. */

/* What pixel j of a row gains. `above` holds the flow from the row above, and gets that to the next.
   `left`, `right` and `down` are the steps to its neighbours, and zero where it has none. */
INLINE float inflow(const float *row, const float *ease, float *above, ptrdiff_t j, ptrdiff_t left,
                    ptrdiff_t right, ptrdiff_t down)
{
    const float from_above = above[j], downward = ease[j] * (row[j] - row[j + down]);
    above[j] = downward;
    return from_above - downward + ease[j - left] * (row[j - left] - row[j])
           + ease[j] * (row[j + right] - row[j]);
}

INLINE float steepness(const float *pixel, ptrdiff_t right, ptrdiff_t down)
{
    const float a = pixel[right] - *pixel, b = pixel[down] - *pixel;
    return a * a + b * b;
}

static void diffuse(float *band, ptrdiff_t channels, ptrdiff_t plane, ptrdiff_t rows,
                    ptrdiff_t width, float rate, float edge)
{
    float *ease = band + plane - 3 * width, *change = ease + width;
    const float square = edge * edge;
    const ptrdiff_t end = width - 1;
    for (ptrdiff_t c = 1; c <= channels; c++)
        memset(band + c * plane - width, 0, width * sizeof(float));
    for (ptrdiff_t i = 0; i < rows; i++) {
        const ptrdiff_t down = i + 1 < rows ? width : 0;
        for (ptrdiff_t j = 0; j < width; j++)
            ease[j] = square;
        for (ptrdiff_t c = 0; c < channels; c++) {
            const float *row = band + c * plane + i * width;
            INDEPENDENT for (ptrdiff_t j = 0; j < end; j++)
                ease[j] += steepness(row + j, 1, down);
            ease[end] += steepness(row + end, 0, down);
        }
        for (ptrdiff_t j = 0; j < width; j++)
            ease[j] = rate * square / ease[j];
        for (ptrdiff_t c = 0; c < channels; c++) {
            float *row = band + c * plane + i * width, *above = band + (c + 1) * plane - width;
            change[0] = inflow(row, ease, above, 0, 0, end > 0, down);
            INDEPENDENT for (ptrdiff_t j = 1; j < end; j++)
                change[j] = inflow(row, ease, above, j, 1, 1, down);
            if (end)
                change[end] = inflow(row, ease, above, end, 1, 0, down);
            INDEPENDENT for (ptrdiff_t j = 0; j < width; j++)
                row[j] += change[j];
        }
    }
}
