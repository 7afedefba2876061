// Step C of the paper and the posterior's Cholesky factor, in float64: a series per thread.

#include "layout.cuh"

// In place, in the lower triangle. A fixed state, whose variance is zero, keeps a zero column.
__device__ inline bool cholesky(double* matrix, int size) {
    for (int a = 0; a < size; ++a) {
        double* row = matrix + size_t(a) * size;
        if (row[a] == 0) continue;
        for (int b = 0; b <= a; ++b) {
            const double* above = matrix + size_t(b) * size;
            double rest = row[b];
            for (int k = 0; k < b; ++k) rest -= row[k] * above[k];
            if (b < a) row[b] = above[b] == 0 ? 0 : rest / above[b];
            else if (rest > 0) row[a] = sqrt(rest);
            else return false;
        }
    }
    return true;
}

extern "C" __global__ void update(
    int series, int states, const double* prior_mean, const double* prior_scale, const double* prior_dof,
    const double* prior_variance, const double* value, const double* regressors, const double* noise,
    double* scratch, float* mean, float* root, double* shape, int* failures) {
    const size_t j = thread_number(), area = size_t(states) * states;
    if (j >= size_t(series)) return;
    const double *before = prior_scale + j * area, *regressor = regressors + j * states;
    double *gain = scratch + j * (area + states), *scale = gain + states;

    double error = value[j], spread = noise[j] * prior_variance[j];
    for (int a = 0; a < states; ++a) {
        double sum = 0;
        for (int b = 0; b < states; ++b) sum += before[a * states + b] * regressor[b];
        gain[a] = sum;
        error -= regressor[a] * prior_mean[j * states + a];
        spread += regressor[a] * sum;
    }
    const double dof = prior_dof[j] + (isfinite(spread) ? 1 : 0);
    const double surprise = (prior_dof[j] + error * error / spread) / dof;
    shape[j] = dof / 2;
    for (int a = 0; a < states; ++a) {
        mean[j * states + a] = float(prior_mean[j * states + a] + gain[a] * (error / spread));
        for (int b = 0; b < states; ++b)
            scale[a * states + b] = b > a ? 0 : (before[a * states + b] - gain[a] * gain[b] / spread) * surprise;
    }
    if (!cholesky(scale, states)) atomicAdd(failures, 1);
    for (size_t cell = 0; cell < area; ++cell) root[j * area + cell] = float(scale[cell]);
}
