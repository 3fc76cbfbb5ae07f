from libc.stdint cimport int16_t, int32_t, uint8_t, uint64_t


cdef extern from "loops.h" nogil:
    enum:
        CSREC_STRIP_BYTES
        CSREC_MOST_OFFSETS
        CSREC_MOST_CHANNELS
        CSREC_ABREAST_BYTES
        CSREC_STRETCH

    ctypedef struct csrec_patches:
        const float* image
        const float* guide
        float* sums
        float* weights
        Py_ssize_t plane, width
        const Py_ssize_t* offsets
        int channels, count, itself, colour, size

    ctypedef struct csrec_covariances:
        void* by_lag
        void* y
        const void* gains
        const void* noise
        const int32_t* pairs
        const Py_ssize_t* lags
        Py_ssize_t samples, bins, distinct
        void* scratch

    ctypedef struct csrec_variation:
        const float* noisy
        float* x
        float* ahead
        float* dual
        const Py_ssize_t* steps
        const Py_ssize_t* forward
        Py_ssize_t plane, axes
        int parts, isotropic, positive
        float lam

    ctypedef struct csrec_loops:
        void (*dot)(const void*, const void*, Py_ssize_t, void*) noexcept nogil
        void (*combine)(void*, const void*, const void*, Py_ssize_t, const Py_ssize_t*,
                        const void*, Py_ssize_t, Py_ssize_t) noexcept nogil
        void (*hermitian)(const void*, Py_ssize_t, const void*, void*, Py_ssize_t) noexcept nogil
        void (*modulate)(void*, const void*, const void*, Py_ssize_t) noexcept nogil
        void (*filter_pair)(void*, void*, const void*, const Py_ssize_t*, const void*, Py_ssize_t,
                            Py_ssize_t) noexcept nogil
        Py_ssize_t (*scan)(const void*, Py_ssize_t*, Py_ssize_t, int, double, Py_ssize_t*,
                           double*, Py_ssize_t) noexcept nogil
        Py_ssize_t (*omp_step)(void*, Py_ssize_t, Py_ssize_t, const void*, const void*,
                               const void*, Py_ssize_t, double) noexcept nogil
        void (*hadamard)(void*, Py_ssize_t) noexcept nogil
        double (*measure)(const void*, const void*, Py_ssize_t, double*) noexcept nogil
        double (*quantise)(const void*, Py_ssize_t, double, const void*, int,
                           uint8_t*) noexcept nogil
        void (*coarse_along)(const uint8_t*, Py_ssize_t, Py_ssize_t, const int16_t*,
                             float*) noexcept nogil
        void (*coarse_across)(const uint8_t*, Py_ssize_t, Py_ssize_t, const int16_t*,
                              float*) noexcept nogil
        int (*shallow)(const float*, const float*, int, float*, Py_ssize_t, Py_ssize_t,
                       Py_ssize_t) noexcept nogil
        void (*agreement)(const uint64_t*, const uint64_t*, Py_ssize_t, float*,
                          Py_ssize_t) noexcept nogil
        void (*circle)(double*, double*, Py_ssize_t) noexcept nogil
        void (*bit_tests)(double*, Py_ssize_t, const uint64_t*, const double*,
                          Py_ssize_t) noexcept nogil
        void (*patches)(const csrec_patches*, Py_ssize_t, Py_ssize_t, Py_ssize_t) noexcept nogil
        void (*diffuse)(float*, Py_ssize_t, Py_ssize_t, Py_ssize_t, Py_ssize_t, float,
                        float) noexcept nogil
        void (*invert)(const csrec_covariances*) noexcept nogil
        void (*dots)(void*, const void*, const Py_ssize_t*, Py_ssize_t, const void*,
                     Py_ssize_t) noexcept nogil
        void (*outer)(void*, Py_ssize_t, const void*, double, Py_ssize_t) noexcept nogil
        Py_ssize_t (*worst)(const void*, const void*, double, int, Py_ssize_t,
                            double*) noexcept nogil
        Py_ssize_t (*omp_rank)(const void*, Py_ssize_t, Py_ssize_t, double, void*, Py_ssize_t,
                               double) noexcept nogil
        void (*vary)(const csrec_variation*, Py_ssize_t, Py_ssize_t, float, float,
                     float) noexcept nogil
        void (*weigh)(const csrec_variation*, Py_ssize_t, Py_ssize_t, double*) noexcept nogil
        int (*sweep)(const void*, void*, void*, Py_ssize_t, double**, const double*,
                     const double*, int) noexcept nogil

cdef const csrec_loops* tables
