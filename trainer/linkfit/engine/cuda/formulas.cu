// What the kernels that formula_source.py writes have in common.

typedef long long Index;

#define MOST_THREADS 256  // in a block

// y, weights and offset are (count). eta is (fits, predictors, count), and blockIdx.y is the fit.
#define FORMULA_PARAMETERS                                                                                       \
    const double *y, const double *weights, const double *offset, const double *eta, Index has_weights,          \
        Index has_offset, Index count, double *results, double *totals
#define EACH_ROW(i) for (Index i = Index(blockIdx.x) * blockDim.x + threadIdx.x; i < count; i += Index(gridDim.x) * blockDim.x)

// These pass a NaN on, as NumPy's do. fmin and fmax would drop it, and a step out of the family's range would look valid.
__device__ inline double minimum(double a, double b) { return a < b || a != a ? a : b; }
__device__ inline double maximum(double a, double b) { return a > b || a != a ? a : b; }

// *total += the sum of `term` over the block's threads, whose number is a power of two. They add in pairs, so that
// only one of them has to queue at the total.
__device__ inline void add_block_sum(double term, double* total) {
    __shared__ double partial_sums[MOST_THREADS];
    partial_sums[threadIdx.x] = term;
    for (unsigned half = blockDim.x / 2; half > 0; half /= 2) {
        __syncthreads();
        if (threadIdx.x < half) partial_sums[threadIdx.x] += partial_sums[threadIdx.x + half];
    }
    if (threadIdx.x == 0) atomicAdd(total, partial_sums[0]);
}
