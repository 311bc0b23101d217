// The sparse columns' share of each product; cuBLAS does the dense block. engine/shard.py describes the layout.
// Every loop strides over the grid, so the kernels are right for any launch shape.

typedef long long Index;

#define SHARED_CELLS 4096  // 32 KB, within every device's shared memory

struct Rows {
    const unsigned* codes;    // (factors + bands, length)
    const double* positions;  // (bands, length)
    const Index* bands;       // (bands, 2): lowest power, number of powers
    const Index* starts;      // of compressed rows, if has_sparse
    const unsigned* columns;
    const double* values;
    const unsigned* tensor_codes;  // (tensors, length)
    const double* margins;         // (4 for each margin, length)
    const Index* runs;             // (run_count, 5), with the fields of Run
    Index factors, band_count, run_count, has_sparse, length, first, count;

    __device__ double margin(Index which, Index row) const { return which < 0 ? 1.0 : margins[which * length + row]; }

    // Calls visit(column, value) for each entry of the block's row i, always in the same order.
    template <typename Visit>
    __device__ void each(Index i, Visit visit) const {
        const Index row = first + i;
        for (Index slot = 0; slot < factors; ++slot) visit(codes[slot * length + row], 1.0);
        for (Index band = 0; band < band_count; ++band) {
            const double t = positions[band * length + row];
            double power = bands[2 * band] ? t : 1.0;
            for (Index k = 0; k < bands[2 * band + 1]; ++k, power *= t) visit(codes[(factors + band) * length + row] + k, power);
        }
        for (const Index* run = runs; run < runs + 5 * run_count; run += 5) {
            const Index column = tensor_codes[run[0] * length + row] + run[1];
            const double multiplier = margin(run[3], row) * margin(run[4], row);
            for (Index k = 0; k < 4; ++k) visit(column + k, multiplier * margin(run[2] + k, row));
        }
        if (has_sparse)
            for (Index entry = starts[row]; entry < starts[row + 1]; ++entry) visit(columns[entry], values[entry]);
    }
};

#define ROW_PARAMETERS                                                                                           \
    const unsigned *codes, const double *positions, const Index *bands, const Index *starts,                     \
        const unsigned *columns, const double *values, const unsigned *tensor_codes, const double *margins,      \
        const Index *runs, Index factors, Index band_count, Index run_count, Index has_sparse, Index length,     \
        Index first, Index count
#define ROWS                                                                                                     \
    Rows{codes, positions, bands, starts, columns, values, tensor_codes, margins, runs,                          \
         factors, band_count, run_count, has_sparse, length, first, count}
#define EACH_ROW(i) for (Index i = Index(blockIdx.x) * blockDim.x + threadIdx.x; i < count; i += Index(gridDim.x) * blockDim.x)

// Runs work(table), which adds into a table of `cells` sums. Threads would queue at the few cells of a small
// table, so each block then sums into its own copy in shared memory.
template <typename Work>
__device__ void accumulate(double* total, Index cells, Work work) {
    __shared__ double own[SHARED_CELLS];
    if (cells > SHARED_CELLS) {
        work(total);
        return;
    }
    for (Index cell = threadIdx.x; cell < cells; cell += blockDim.x) own[cell] = 0.0;
    __syncthreads();
    work(own);
    __syncthreads();
    for (Index cell = threadIdx.x; cell < cells; cell += blockDim.x)
        if (own[cell] != 0.0) atomicAdd(&total[cell], own[cell]);
}

// eta (vectors, count) += coefficients (vectors, width) times the sparse columns. blockIdx.y is the vector.
extern "C" __global__ void gather(ROW_PARAMETERS, const double* coefficients, Index width, double* eta) {
    const Rows rows = ROWS;
    const double* b = coefficients + blockIdx.y * width;
    EACH_ROW(i) {
        double sum = 0.0;
        rows.each(i, [&](Index column, double value) { sum += b[column] * value; });
        eta[blockIdx.y * count + i] += sum;
    }
}

// total (vectors, width) += residuals (vectors, count) times the sparse columns, of which there are `split`.
extern "C" __global__ void scatter(ROW_PARAMETERS, const double* residuals, Index split, Index width, double* total) {
    const Rows rows = ROWS;
    const double* r = residuals + blockIdx.y * count;
    accumulate(total + blockIdx.y * width, split, [&](double* table) {
        EACH_ROW(i) rows.each(i, [&](Index column, double value) { atomicAdd(&table[column], r[i] * value); });
    });
}

// The sparse rows of Z'WZ, as GramSums lays them out. `dense` is (dense_width, count).
extern "C" __global__ void cross_tabulate(
    ROW_PARAMETERS, const double* weights, const double* dense, Index dense_width, Index split, Index skip,
    double* leading, double* cross
) {
    const Rows rows = ROWS;
    const Index stride = split - skip + dense_width;
    accumulate(cross, split * stride, [&](double* table) {
        EACH_ROW(i) {
            Index a = 0;
            rows.each(i, [&](Index column, double value) {
                const double weighted = weights[i] * value;
                double* line = table + column * stride;
                Index b = 0;
                rows.each(i, [&](Index other, double other_value) {
                    if (b++ >= a) atomicAdd(other < skip ? &leading[other] : &line[other - skip], weighted * other_value);
                });
                for (Index j = 0; j < dense_width; ++j) atomicAdd(&line[split - skip + j], weighted * dense[j * count + i]);
                ++a;
            });
        }
    });
}

// total (groups, vectors, split + dense_width) += residuals (vectors, count) times each group's rows of Z.
extern "C" __global__ void scatter_by_group(
    ROW_PARAMETERS, const double* residuals, const Index* groups, const double* dense, Index dense_width, Index split,
    double* total
) {
    const Rows rows = ROWS;
    EACH_ROW(i) {
        const double r = residuals[blockIdx.y * count + i];
        double* line = total + (groups[i] * gridDim.y + blockIdx.y) * (split + dense_width);
        rows.each(i, [&](Index column, double value) { atomicAdd(&line[column], r * value); });
        for (Index j = 0; j < dense_width; ++j) atomicAdd(&line[split + j], r * dense[j * count + i]);
    }
}

// total[c] += the sum of first * second over the rows whose code is c. There are `cells` codes.
extern "C" __global__ void sum_by_code(
    Index count, const unsigned* codes, const double* first, const double* second, Index cells, double* total
) {
    accumulate(total, cells, [&](double* table) { EACH_ROW(i) atomicAdd(&table[codes[i]], first[i] * second[i]); });
}

// total += table[codes] * factors, row by row.
extern "C" __global__ void look_up(
    Index count, const unsigned* codes, const double* table, const double* factors, double* total
) {
    EACH_ROW(i) total[i] += table[codes[i]] * factors[i];
}
