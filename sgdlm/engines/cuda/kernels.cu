// Every kernel of the engine, compiled as one module. The launcher defines the upper-case constants.

#include "update.cuh"
#include "elimination.cuh"
#include "pivoting.cuh"
#include "importance.cuh"
#include "forecast.cuh"
#include "levels.cuh"
#include "ranks.cuh"
#include "sums.cuh"
#include "books.cuh"
#include "products.cuh"
