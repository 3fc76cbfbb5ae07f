/* GCC/Clang vectors of one real type. Complex numbers stay interleaved: (re, im, re, im). */

#if REAL_BYTES == 4
#define REAL float
#define INT int32_t
#else
#define REAL double
#define INT int64_t
#endif

#if VECTOR_BYTES / REAL_BYTES == 2
#define PAIRS 1, 0
#elif VECTOR_BYTES / REAL_BYTES == 4
#define PAIRS 1, 0, 3, 2
#else
#define PAIRS 1, 0, 3, 2, 5, 4, 7, 6
#endif

#define LANES (VECTOR_BYTES / REAL_BYTES)
#define VEC NAME(vec)
#define MASK NAME(mask)
#define AT(p) (*(VEC *)(p))
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8")

typedef REAL VEC __attribute__((vector_size(VECTOR_BYTES), aligned(REAL_BYTES), may_alias));
typedef INT MASK __attribute__((vector_size(VECTOR_BYTES)));

/* Each lane changes places with the one that is `distance`, a power of two, away. */
INLINE VEC NAME(across)(VEC v, int distance)
{
#ifdef __clang__
    VEC other;
    for (int l = 0; l < LANES; l++)
        other[l] = v[l ^ distance];
    return other;
#else
    return __builtin_shuffle(v, (MASK){PAIRS} ^ 1 ^ distance);
#endif
}

/* (re, im) -> (im, re) */
INLINE VEC NAME(swap)(VEC v)
{
    return NAME(across)(v, 1);
}

INLINE VEC NAME(pair)(REAL even, REAL odd)
{
    VEC v;
    for (int l = 0; l < LANES; l++)
        v[l] = l % 2 ? odd : even;
    return v;
}

INLINE REAL NAME(sum)(VEC v)
{
    UNROLLED for (int half = LANES / 2; half; half /= 2)
        v += NAME(across)(v, half);
    return v[0];
}

INLINE VEC NAME(abs)(VEC v)
{
    return (VEC)((MASK)v & ~(MASK)NAME(pair)(-0.0, -0.0));
}

INLINE VEC NAME(max)(VEC a, VEC b)
{
#if defined(__AVX2__) && REAL_BYTES == 4
    return _mm256_max_ps(a, b);
#elif defined(__AVX2__)
    return _mm256_max_pd(a, b);
#else
    MASK first = a > b;
    return (VEC)(((MASK)a & first) | ((MASK)b & ~first));
#endif
}

INLINE REAL NAME(top)(VEC v)
{
    UNROLLED for (int half = LANES / 2; half; half /= 2)
        v = NAME(max)(v, NAME(across)(v, half));
    return v[0];
}

/* A bit for each lane. */
INLINE unsigned NAME(bits)(MASK hit)
{
#if defined(__AVX2__) && REAL_BYTES == 4
    return _mm256_movemask_ps((__m256)hit);
#elif defined(__AVX2__)
    return _mm256_movemask_pd((__m256d)hit);
#else
    unsigned bits = 0;
    for (int l = 0; l < LANES; l++)
        bits |= hit[l] & 1u << l;
    return bits;
#endif
}
