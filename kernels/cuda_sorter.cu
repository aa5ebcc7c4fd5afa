// The CUDA driver of the sorter: one thread per single. Rows come out in no fixed order.
#include "lane_scalar.h"
#include "sorter.h"

namespace trio {

struct DeviceSink {
    int *found, *rows, *block_counts, capacity;

    __device__ void count(int what) { atomicAdd(block_counts + what, 1); }
    __device__ void emit(int kind, int i, int j, int k) {
        const int number = atomicAdd(rows, 1);
        if (number >= capacity) return;
        int *row = found + 4ll * number;
        row[0] = kind, row[1] = i, row[2] = j, row[3] = k;
    }
};

}  // namespace trio

// The arguments are those of trio_sort. `counts` starts at zero.
extern "C" __global__ void __launch_bounds__(128, 8) sort(
    const float *x, const float *y, const float *z, const float *energy_kev, const long long *time_ps, int *found,
    int *counts, int n, int begin, int end, int capacity, trio::Rules rules) {
    using namespace trio;
    __shared__ int block_counts[COUNTS];
    if (threadIdx.x < COUNTS) block_counts[threadIdx.x] = 0;
    __syncthreads();
    const int i = begin + blockIdx.x * blockDim.x + threadIdx.x;
    DeviceSink sink = {found, counts + COUNTS, block_counts, capacity};
    if (i < end) sort_single({x, y, z, energy_kev, time_ps, n}, rules, i, sink);
    __syncthreads();
    if (threadIdx.x < COUNTS) atomicAdd(counts + threadIdx.x, block_counts[threadIdx.x]);
}
