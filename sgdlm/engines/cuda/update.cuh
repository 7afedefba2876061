// Update each series as if it stood alone (step C), and find the Cholesky factor of its scale, in float64.
// A block has a series, and its threads share out the states.
// The prior's mean and the regressors are (series, states), its scale (series, states, states), the rest (series).
// `scratch` is (series, states + 1, states). `mean`, `root` and `shape` receive what draw_proposal reads.
// `failures` counts the columns of the factors that have no positive pivot.
extern "C" __global__ void update(
    int states, const double* prior_mean, const double* prior_scale, const double* prior_dof,
    const double* prior_variance, const double* value, const double* regressors, const double* noise,
    double* scratch, float* mean, float* root, double* shape, int* failures) {
    const size_t j = blockIdx.x, area = size_t(states) * states;
    const double *before = prior_scale + j * area, *regressor = regressors + j * states;
    double *gain = scratch + j * (area + states), *factor = gain + states;

    for (int a = threadIdx.x; a < states; a += blockDim.x) {
        double sum = 0;
        for (int b = 0; b < states; ++b) sum += before[a * states + b] * regressor[b];
        gain[a] = sum;
    }
    __syncthreads();

    double error = value[j], spread = noise[j] * prior_variance[j];
    for (int a = 0; a < states; ++a) {
        error -= regressor[a] * prior_mean[j * states + a];
        spread += regressor[a] * gain[a];
    }
    const double dof = prior_dof[j] + (isfinite(spread) ? 1 : 0);
    const double surprise = (prior_dof[j] + error * error / spread) / dof;
    if (threadIdx.x == 0) shape[j] = dof / 2;
    for (int a = threadIdx.x; a < states; a += blockDim.x)
        mean[j * states + a] = float(prior_mean[j * states + a] + gain[a] * (error / spread));

    const auto scale = [=](int a, int b) { return (before[a * states + b] - gain[a] * gain[b] / spread) * surprise; };
    for (int b = 0; b < states; ++b) {
        // Every thread finds the column's pivot, which saves a barrier.
        const double variance = scale(b, b);
        double pivot = variance;
        for (int k = 0; k < b; ++k) pivot -= factor[b * states + k] * factor[b * states + k];
        // A fixed state, whose variance is zero, keeps a zero column.
        if (threadIdx.x == 0 && variance != 0 && !(pivot > 0)) atomicAdd(failures, 1);
        for (int a = threadIdx.x; a < states; a += blockDim.x) {
            double entry = 0;
            if (a >= b && pivot > 0) {
                entry = scale(a, b);
                for (int k = 0; k < b; ++k) entry -= factor[a * states + k] * factor[b * states + k];
                entry /= sqrt(pivot);
            }
            factor[a * states + b] = entry;
            root[j * area + a * states + b] = float(entry);
        }
        __syncthreads();
    }
}
