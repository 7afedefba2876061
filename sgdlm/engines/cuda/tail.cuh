// The dense tail of a draw, factored in place so that U lies in its upper triangle.
//
// The block's threads form a square of SIDE by SIDE. The last HELD rows and columns are factored in their
// registers. Any before those are eliminated where they lie, in panels of SIDE pivots.

constexpr int HELD = SIDE * TILE;

// A square matrix from some row and column on.
struct Square {
    float* first;
    int stride;

    __device__ float* operator[](int row) const { return first + row * stride; }
    __device__ Square from(int k) const { return {first + k * (stride + 1), stride}; }
};

// Eliminate the first SIDE pivots of a matrix of `size` rows.
__device__ __forceinline__ void eliminate_panel(Square matrix, int size) {
    __shared__ float corner[SIDE][SIDE];  // U, and below it L times the pivots
    const int y = threadIdx.x / SIDE, x = threadIdx.x % SIDE;
    float own = matrix[y][x];
    _Pragma("unroll 1") for (int k = 0; k < SIDE; ++k) {
        if ((y < x ? y : x) == k) corner[y][x] = own;
        __syncthreads();
        if (y > k && x > k) own -= __fdividef(corner[y][k], corner[k][k]) * corner[k][x];
    }
    matrix[y][x] = own;

    // A thread has a row of L below the corner, or a column of U beside it.
    const int rest = size - SIDE;
    _Pragma("unroll 1") for (int line = threadIdx.x; line < 2 * rest; line += THREADS) {
        const bool is_row = line < rest;
        float* cells = is_row ? matrix[SIDE + line] : matrix[0] + SIDE + (line - rest);
        const int apart = is_row ? 1 : matrix.stride;
        // A row meets the corner's columns, and a column its rows. Volatile, or all of it is kept in registers.
        const volatile float* met = &corner[0][0];
        const int per_term = is_row ? SIDE : 1, per_cell = is_row ? 1 : SIDE;
        float divided[SIDE];
        UNROLLED(c, 0, SIDE) {
            float value = cells[c * apart];
            UNROLLED(k, 0, SIDE) if (k < c) value -= divided[k] * met[k * per_term + c * per_cell];
            divided[c] = __fdividef(value, met[c * (SIDE + 1)]);
            cells[c * apart] = is_row ? divided[c] : value;
        }
    }
    __syncthreads();

    _Pragma("unroll 1") for (int j = SIDE + x; j < size; j += SIDE) {
        float above[SIDE];
        UNROLLED(k, 0, SIDE) above[k] = matrix[k][j];
        _Pragma("unroll 1") for (int i = SIDE + y; i < size; i += SIDE) {
            float value = matrix[i][j];
            // Rows without padding can be loaded four cells at a time.
            const float* left = (const float*)__builtin_assume_aligned(matrix[i], PADDING ? sizeof(float) : sizeof(Quad));
            UNROLLED(k, 0, SIDE) value -= left[k] * above[k];
            matrix[i][j] = value;
        }
    }
    __syncthreads();
}

// Two floats that are loaded or stored by one instruction.
struct alignas(8) Pair {
    float values[2];
};

constexpr int PAIRS = (TILE + 1) / 2;
constexpr int PIVOTS_UNROLLED = TILE <= 6 ? 2 : 1;  // Larger tiles would spill.

// Factor a matrix of HELD rows. A thread has every SIDE-th cell each way, so all have work until the end.
__device__ __forceinline__ void factor_in_registers(Square matrix) {
    // The pivot's row and column, with zeros up to the pivot, and its inverse. Pivots use the two halves by turns,
    // so that each needs only one barrier.
    __shared__ Pair rows[2][PAIRS][SIDE], columns[2][PAIRS][SIDE];
    __shared__ float inverses[2];
    // Shared memory's bandwidth bounds the kernel. It serves a warp's pairs as quickly as single floats if lanes
    // that differ in only the first or only the second bit read the same pair.
    const int y = threadIdx.x / (2 * SIDE) * 2 + threadIdx.x % 2, x = threadIdx.x / 2 % SIDE;
    float tile[2 * PAIRS][2 * PAIRS] = {};
    UNROLLED(r, 0, TILE) UNROLLED(c, 0, TILE) tile[r][c] = matrix[SIDE * r + y][SIDE * c + x];

    UNROLLED(band, 0, TILE) {
        _Pragma("unroll PIVOTS_UNROLLED") for (int k = 0; k < SIDE; ++k) {
            const auto row = rows[k % 2], column = columns[k % 2];
            if (y == k) UNROLLED(pair, band / 2, PAIRS) {
                Pair cells = {{tile[band][2 * pair], tile[band][2 * pair + 1]}};
                if (pair == band / 2 && x <= k) cells.values[band % 2] = 0;
                row[pair][x] = cells;
            }
            if (x == k) UNROLLED(pair, band / 2, PAIRS) {
                Pair cells = {{tile[2 * pair][band], tile[2 * pair + 1][band]}};
                if (pair == band / 2 && y <= k) cells.values[band % 2] = 0;
                column[pair][y] = cells;
            }
            if (x == k && y == k) inverses[k % 2] = __fdividef(1, tile[band][band]);
            __syncthreads();
            Pair above[PAIRS], left[PAIRS];
            UNROLLED(pair, band / 2, PAIRS) above[pair] = row[pair][x], left[pair] = column[pair][y];
            UNROLLED(r, band, TILE) {
                const float multiplier = left[r / 2].values[r % 2] * inverses[k % 2];
                UNROLLED(c, band, TILE) tile[r][c] -= multiplier * above[c / 2].values[c % 2];
            }
        }
        UNROLLED(c, band, TILE) matrix[SIDE * band + y][SIDE * c + x] = tile[band][c];
    }
    __syncthreads();
}

__device__ __forceinline__ void factor_tail(Square matrix, int size) {
    _Pragma("unroll 1") for (int k = 0; k < size - HELD; k += SIDE) eliminate_panel(matrix.from(k), size - k);
    factor_in_registers(matrix.from(size - HELD));
}

// Substitute back through the factored tail, SIDE rows at a time. The last column ends as minus the solution.
// The last row is the constant's, and is no equation.
__device__ __forceinline__ void substitute_tail(Square matrix, int size) {
    const int last = size - 1;
    _Pragma("unroll 1") for (int first = size - SIDE; first >= 0; first -= SIDE) {
        if (threadIdx.x == 0) {
            float solved[SIDE];
            const Square corner = matrix.from(first);
            UNROLLED(i, 0, SIDE) solved[i] = matrix[first + i][last];
            UNROLLED(done, 0, SIDE) {
                const int k = SIDE - 1 - done;
                solved[k] = first + k < last ? __fdividef(solved[k], corner[k][k]) : 0;
                UNROLLED(i, 0, SIDE) if (i < k) solved[i] -= corner[i][k] * solved[k];
            }
            // Only now, or each row's loads would have to wait for the store before them.
            UNROLLED(i, 0, SIDE) matrix[first + i][last] = solved[i];
        }
        __syncthreads();
        _Pragma("unroll 1") for (int i = threadIdx.x; i < first; i += THREADS) {
            float value = matrix[i][last];
            UNROLLED(k, 0, SIDE) value -= matrix[i][first + k] * matrix[first + k][last];
            matrix[i][last] = value;
        }
        __syncthreads();
    }
}
