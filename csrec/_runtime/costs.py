"""What things cost on a real machine. These numbers choose among methods that give one answer.

The values are those of one core of an AMD EPYC (Zen 1, AVX2) with OpenBLAS, in double precision.
Each comment names the experiment that measures its constant. `python bench/costs.py` runs them all
and prints each result beside the value here. On a Xeon with AVX-512, whose unit is faster, the
prices come out at 0.7 to 3 times these.
"""

import math

# Prices. The unit is one multiply-add in a matrix-vector product whose matrix stays in cache,
# and each price is the time of the named operation divided by the time of that unit.

# An entry of an entrywise pass: `Diagonal` on 2^16 entries.
ENTRYWISE = 3
# A stored entry of a sparse product: a 2000 by 8000 matrix with 1% of its entries.
SPARSE_ENTRY = 6
# An FFT of length n costs this times n log2(2n): `PartialFourier` at n = 2^14.
FFT = 1.2
# A wavelet transform, for each sample, filter tap and axis: db4 on 256 by 256.
WAVELET_TAP = 1.5
# An entry of the input or the output of another library's operator. Its real cost is unknown, so it
# is taken to be that of an FFT: 2^14 entries through SciPy's `LinearOperator`.
FOREIGN_ENTRY = 50
# The fixed cost of a call to such an operator: the same FFT at length 8.
FOREIGN_CALL = 50_000
# An entry of a Gram submatrix, gathered from a circulant: 400 random atoms of 2^16.
GRAM_GATHER = 4.0
# A multiply-add inside level-3 BLAS: the Gram matrix of 300 columns of length 1000.
LEVEL3 = 0.5
# Python's share of a conjugate gradient step: a system of 8 unknowns.
CG_STEP = 20_000
# Python's share of a greedy step: `omp` on a 30 by 40 matrix.
GREEDY_STEP = 500_000

# Crossovers. Each is the size at which two methods take equal time, found by timing both along
# a range of sizes.

# From this many entries a matrix is read from memory, not cache, and screening in 8 bits speeds up
# `omp`.
CACHED_ENTRIES = 1 << 20
# A matrix is screened only if it has at least this many rows and columns. A shorter line costs more
# to start than to multiply.
SCREEN_SHORTEST_LINE = 64
# This share of the columns of a large Fortran-order matrix can be read one by one for the price of
# a whole product.
SCREEN_SHARE_FORTRAN = 1 / 5
# The same share in C order, where every entry of a column is a cache miss.
SCREEN_SHARE_C = 1 / 12
# With more signals than this, one GEMM beats a screened product for each.
FEW_SIGNALS = 8
# From this many signals a GEMM runs within a quarter of its full speed.
GEMM_ROWS = 48
# A copy of a C-order matrix with contiguous columns is repaid after this many greedy steps.
COLUMN_COPY_FROM = 64
# From this length a 1-D FFT leaves the cache, and two passes of short FFTs beat it.
FOLD_FROM = 1 << 15
# Direct sums beat the first of those passes up to this many nonzero entries a column.
DIRECT_PASS_UP_TO = 0.5
# Waking FFTW's threads pays from this many entries for each.
FFT_ENTRIES_PER_THREAD = 1 << 15
# Waking BLAS's threads pays from this many entries in a matrix-vector product.
BLAS_THREADS_FROM = 1 << 19
# Below this many entries BLAS uses one thread of its own accord, and need not be limited.
BLAS_WAKES_FROM = 1 << 13
# From this many atoms, sorting them first speeds up the gather of a Gram submatrix.
SORTED_GRAM_FROM = 1024
# From this many rows LAPACK's Cholesky factorisation beats the one that goes row by row.
LAPACK_FROM = 20
# On a matrix of up to this many entries, a greedy solver is faster on one signal in a single kernel
# call than step by step in Python.
WHOLE_GREEDY_ENTRIES = 1 << 19
# The same limit for the lasso and basis pursuit, up to which they are solved by pivoting.
TINY_ENTRIES = 1 << 18
# Whole solves of a batch repay forming the Gram matrix once the atoms that they expect to choose,
# summed over the signals, come to this share of n.
GRAM_SHARE = 0.25
# A batch of tiny problems reaches its full speed in blocks of this many bytes.
BLOCK_BYTES = 1 << 24
# In blocks of this many bytes it runs at half of that speed. The other half of the time is spent in
# Python, which threads cannot overlap.
LEAST_BLOCK_BYTES = 1 << 19


def fft(n: int) -> float:
    """The price of an FFT of n entries."""
    return FFT * n * math.log2(2 * n)
