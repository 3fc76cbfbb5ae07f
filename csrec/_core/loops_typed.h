/* One scalar type's loops, from REAL_BYTES, PARTS (2 if complex) and NAME, which it undefines. */

#include "vector.h"
#include "loops_linear.h"
#include "loops_search.h"
#include "loops_omp.h"
#include "loops_hadamard.h"
#include "loops_survey.h"

#undef REAL_BYTES
#undef PARTS
#undef NAME
#undef REAL
#undef INT
#undef PAIRS
