// The kernels that serve every model and graph. The launcher defines the upper-case constants.

#include "update.cuh"
#include "pivoting.cuh"
#include "weights.cuh"
#include "common.cuh"
#include "record.cuh"
#include "quoting.cuh"
#include "levels.cuh"
#include "ranks.cuh"
#include "selection.cuh"
#include "sums.cuh"
#include "books.cuh"
#include "products.cuh"
