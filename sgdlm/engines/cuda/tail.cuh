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

// Factor a matrix of HELD rows. A thread has every SIDE-th cell each way, so all have work until the end.
__device__ __forceinline__ void factor_in_registers(Square matrix) {
    // The pivot's row and column. Pivots use the two halves by turns, so that each needs only one barrier.
    __shared__ float rows[2][HELD], columns[2][HELD];
    const int y = threadIdx.x / SIDE, x = threadIdx.x % SIDE;
    float tile[TILE][TILE];
    UNROLLED(r, 0, TILE) UNROLLED(c, 0, TILE) tile[r][c] = matrix[SIDE * r + y][SIDE * c + x];

    UNROLLED(band, 0, TILE) {
        _Pragma("unroll 1") for (int k = 0; k < SIDE; ++k) {
            float *row = rows[k % 2], *column = columns[k % 2];
            if (y == k) UNROLLED(c, 0, TILE) if (c >= band) row[SIDE * c + x] = tile[band][c];
            if (x == k) UNROLLED(r, 0, TILE) if (r >= band) column[SIDE * r + y] = tile[r][band];
            __syncthreads();
            const float inverse = __fdividef(1, row[SIDE * band + k]);
            float above[TILE];
            UNROLLED(c, 0, TILE) if (c >= band) above[c] = c == band && x <= k ? 0 : row[SIDE * c + x];
            UNROLLED(r, 0, TILE) if (r >= band) {
                const float left = r == band && y <= k ? 0 : column[SIDE * r + y] * inverse;
                UNROLLED(c, 0, TILE) if (c >= band) tile[r][c] -= left * above[c];
            }
        }
        UNROLLED(c, 0, TILE) if (c >= band) matrix[SIDE * band + y][SIDE * c + x] = tile[band][c];
    }
    __syncthreads();
}

__device__ __forceinline__ void factor_tail(Square matrix, int size) {
    _Pragma("unroll 1") for (int k = 0; k < size - HELD; k += SIDE) eliminate_panel(matrix.from(k), size - k);
    factor_in_registers(matrix.from(size - HELD));
}
