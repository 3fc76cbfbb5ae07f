/* Builds the tables of loops.h. Compiled once for each instruction set, which names TABLE. */
#include "loops.h"

#include <math.h>
#include <stdint.h>
#include <string.h>

#ifdef __AVX2__
#include <immintrin.h>
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

#define REAL_BYTES 4
#define PARTS 1
#define NAME(f) f##_s
#include "loops_typed.h"
#define REAL_BYTES 8
#define PARTS 1
#define NAME(f) f##_d
#include "loops_typed.h"
#define REAL_BYTES 4
#define PARTS 2
#define NAME(f) f##_c
#include "loops_typed.h"
#define REAL_BYTES 8
#define PARTS 2
#define NAME(f) f##_z
#include "loops_typed.h"

#define ENTRY(t) {dot_##t, combine_##t, hermitian_##t, modulate_##t, scan_##t}

const csrec_loops TABLE[4] = {ENTRY(s), ENTRY(d), ENTRY(c), ENTRY(z)};
