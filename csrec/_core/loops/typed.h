/* One scalar type's loops, from REAL_BYTES, PARTS (2 if complex) and NAME, which it undefines. */

#include "vector.h"
#include "linear.h"
#include "search.h"
#include "omp.h"
#include "descent.h"
#include "hadamard.h"
#include "survey.h"
#include "covariance.h"

#undef REAL_BYTES
#undef PARTS
#undef NAME
#undef REAL
#undef INT
#undef PAIRS
