// Replay the plan in float32, a draw per thread. All threads take the same branches.
//
// Only U is kept, scaled to a unit diagonal: the right-hand side is one of its columns.

#include "plan.cuh"

struct Workspace {
    Column<float> row;     // zero between rows
    Column<float> upper;   // the head's rows
    Column<float> strip;   // PANEL rows of the tail, by column
    Column<float> panels;  // the tail's U, in panels of PANEL columns, each by row
};

// The product of the pivots, as a fraction and a power of two so that it cannot overflow.
struct Determinant {
    float fraction = 1;
    int exponent = 0;
    bool doubtful = false;

    __device__ void multiply(float pivot) {
        int shift;
        fraction = frexpf(fraction * pivot, &shift);
        exponent += shift;
        doubtful |= !(fabsf(pivot) >= float(SMALL_PIVOT) && isfinite(pivot));
    }
};

// A square of the tail, [row][column]. Every loop over it is unrolled, which keeps it in registers.
typedef float Tile[PANEL][PANEL];

__device__ inline size_t panel_start(size_t panel) { return PANEL * PANEL / 2 * panel * (panel + 1); }

constexpr int LOADED_TOGETHER = 4;

// Subtract a multiple of the head's entries `start` to `stop` from the work row. The compiler cannot know that
// their columns are distinct, and would make each load wait for the store before it.
__device__ __forceinline__ void subtract_row(const Plan& plan, Workspace space, float factor, unsigned start, unsigned stop) {
    for (unsigned e = start; e < stop; e += LOADED_TOGETHER) {
        unsigned column[LOADED_TOGETHER];
        float value[LOADED_TOGETHER];
        UNROLLED(i, 0, LOADED_TOGETHER) {
            const unsigned entry = e + i < stop ? e + i : e;  // Reading one again saves a branch.
            column[i] = plan.upper_column[entry];
            value[i] = space.row[column[i]] - factor * space.upper[entry];
        }
        UNROLLED(i, 0, LOADED_TOGETHER) if (e + i < stop) space.row[column[i]] = value[i];
    }
}

// Put row i of I - Gamma in the work row, and eliminate the head's pivots from it.
__device__ __forceinline__ void reduce_row(const Plan& plan, Entries entries, Workspace space, unsigned i) {
    space.row[i] = 1;
    for (unsigned e = plan.entry_start[i]; e < plan.entry_start[i + 1]; ++e)
        space.row[plan.entry_column[e]] = -entries.at(plan, e);
    for (unsigned step = plan.lower_start[i]; step < plan.lower_start[i + 1]; ++step) {
        const unsigned k = plan.lower_column[step];
        const float factor = space.row[k];
        space.row[k] = 0;
        subtract_row(plan, space, factor, plan.upper_start[k], plan.upper_start[k + 1]);
    }
}

__device__ __forceinline__ void factor_head(const Plan& plan, Entries entries, Workspace space, Determinant& det) {
    for (unsigned i = 0; i < plan.head; ++i) {
        reduce_row(plan, entries, space, i);
        const float pivot = space.row[i], inverse = 1 / pivot;
        det.multiply(pivot);
        space.row[i] = 0;
        for (unsigned e = plan.upper_start[i]; e < plan.upper_start[i + 1]; ++e) {
            space.upper[e] = space.row[plan.upper_column[e]] * inverse;
            space.row[plan.upper_column[e]] = 0;
        }
    }
}

// Sixteen multiply-adds for every eight loads.
__device__ __forceinline__ void subtract_product(Tile& tile, Column<float> strip, Column<float> panel, unsigned depth) {
    for (size_t k = 0; k < depth; ++k) {
        float left[PANEL], right[PANEL];
        UNROLLED(i, 0, PANEL) left[i] = strip[PANEL * k + i], right[i] = panel[PANEL * k + i];
        UNROLLED(r, 0, PANEL) UNROLLED(c, 0, PANEL) tile[r][c] -= left[r] * right[c];
    }
}

// Left of the diagonal: divide by the unit triangle at `corner`.
__device__ __forceinline__ void finish_lower(Tile& tile, Column<float> corner) {
    UNROLLED(c, 1, PANEL) UNROLLED(k, 0, c) {
        const float above = corner[PANEL * k + c];
        UNROLLED(r, 0, PANEL) tile[r][c] -= tile[r][k] * above;
    }
}

// Factor the diagonal tile, leaving the pivots' reciprocals on its diagonal.
__device__ __forceinline__ void finish_diagonal(Tile& tile, Determinant& det) {
    UNROLLED(k, 0, PANEL) {
        det.multiply(tile[k][k]);
        tile[k][k] = 1 / tile[k][k];
        UNROLLED(c, k + 1, PANEL) {
            tile[k][c] *= tile[k][k];
            UNROLLED(r, k + 1, PANEL) tile[r][c] -= tile[r][k] * tile[k][c];
        }
    }
}

// Right of the diagonal: divide by the diagonal tile's L, which is stored by column.
__device__ __forceinline__ void finish_upper(Tile& tile, Column<float> diagonal) {
    UNROLLED(r, 0, PANEL) {
        UNROLLED(k, 0, r) {
            const float left = diagonal[PANEL * k + r];
            UNROLLED(c, 0, PANEL) tile[r][c] -= left * tile[k][c];
        }
        const float inverse = diagonal[PANEL * r + r];
        UNROLLED(c, 0, PANEL) tile[r][c] *= inverse;
    }
}

__device__ __forceinline__ void factor_tile(Workspace space, unsigned i, unsigned j, Determinant& det) {
    constexpr int area = PANEL * PANEL;
    const Column<float> home = space.strip.from(area * j), panel = space.panels.from(panel_start(j));
    Tile tile;
    UNROLLED(c, 0, PANEL) UNROLLED(r, 0, PANEL) tile[r][c] = home[PANEL * c + r];
    subtract_product(tile, space.strip, panel, PANEL * (i < j ? i : j));
    if (j < i) finish_lower(tile, panel.from(area * j));
    else if (j == i) finish_diagonal(tile, det);
    else finish_upper(tile, space.strip.from(area * i));
    if (j <= i) {
        UNROLLED(c, 0, PANEL) UNROLLED(r, 0, PANEL) home[PANEL * c + r] = tile[r][c];
    }
    if (j >= i) {
        UNROLLED(r, 0, PANEL) UNROLLED(c, 0, PANEL) panel[area * i + PANEL * r + c] = tile[r][c];
    }
}

__device__ __forceinline__ void factor_tail(const Plan& plan, Entries entries, Workspace space, Determinant& det) {
    const unsigned tail = plan.size - plan.head;
    for (unsigned i = 0; i < tail / PANEL; ++i) {
        for (unsigned r = 0; r < PANEL; ++r) {
            reduce_row(plan, entries, space, plan.head + PANEL * i + r);
            for (unsigned column = 0; column < tail; ++column) {
                space.strip[PANEL * column + r] = space.row[plan.head + column];
                space.row[plan.head + column] = 0;
            }
        }
        for (unsigned j = 0; j < tail / PANEL; ++j) factor_tile(space, i, j, det);
    }
}

__device__ __forceinline__ void substitute(const Plan& plan, Workspace space, Column<float> solution) {
    const unsigned tail = plan.size - plan.head;
    solution[plan.size - 1] = 1;
    for (unsigned i = tail - 1; i-- > 0;) {
        float value = 0;
        for (unsigned c = tail - 1; c > i; --c)
            value -= space.panels[panel_start(c / PANEL) + PANEL * i + c % PANEL] * solution[plan.head + c];
        solution[plan.head + i] = value;
    }
    for (unsigned i = plan.head; i-- > 0;) {
        float value = 0;
        for (unsigned e = plan.upper_start[i]; e < plan.upper_start[i + 1]; ++e)
            value -= space.upper[e] * solution[plan.upper_column[e]];
        solution[i] = value;
    }
}

// Draws that met a small pivot are listed in `doubtful`, in any order.
extern "C" __global__ void eliminate(
    const unsigned* __restrict__ packed, const float* __restrict__ weights, const float* __restrict__ drawn,
    int solve, float* scratch, int* doubts, int* doubtful, double* log_det, float* sign, float* solution) {
    const Plan plan = unpack_plan(packed);
    const Entries entries = {column_of(drawn, plan.drawn), weights};
    Workspace space;
    space.row = column_of(scratch, plan.scratch);
    space.upper = space.row.from(plan.size);
    space.strip = space.upper.from(plan.upper_start[plan.head]);
    space.panels = space.strip.from(PANEL * (plan.size - plan.head));
    for (unsigned i = 0; i < plan.size; ++i) space.row[i] = 0;

    Determinant det;
    factor_head(plan, entries, space, det);
    factor_tail(plan, entries, space, det);
    if (solve) substitute(plan, space, column_of(solution, plan.size));
    const size_t draw = thread_number();
    if (det.doubtful) doubtful[atomicAdd(doubts, 1)] = int(draw);
    log_det[draw] = det.exponent * 0.6931471805599453 + logf(fabsf(det.fraction));
    sign[draw] = det.fraction < 0 ? -1 : 1;
}
