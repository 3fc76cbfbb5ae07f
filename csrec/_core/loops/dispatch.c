/* Asks the processor what it can run. Compiled for the baseline instruction set only. */
#include "loops.h"

extern const csrec_loops csrec_loops_avx2[4];

const csrec_loops *csrec_loops_fast(void)
{
#ifdef CSREC_HAVE_AVX2
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
        return csrec_loops_avx2;
#endif
    return NULL;
}
