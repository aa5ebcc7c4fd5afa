// The CUDA driver of the sorter: one thread per single. Rows come out in no fixed order.
#include "lane_scalar.h"
#include "sorter.h"

namespace trio {

struct DeviceSink {
    int *found, *block_counts, capacity;
    unsigned long long *rows;  // dense singles can give over 2^32

    __device__ void count(int what) { atomicAdd(block_counts + what, 1); }
    __device__ void emit(int kind, int i, int j, int k) {
        const unsigned long long number = atomicAdd(rows, 1ull);
        if (number >= (unsigned long long)capacity) return;
        int *row = found + 4 * number;
        row[0] = kind, row[1] = i, row[2] = j, row[3] = k;
    }
};

}  // namespace trio

// The arguments are those of trio_sort, but that it never gives up. `counts` starts at zero.
extern "C" __global__ void __launch_bounds__(128, 8) sort(
    const float *x, const float *y, const float *z, const float *energy_kev, const long long *time_ps, int *found,
    unsigned long long *counts, int n, int begin, int end, int capacity, trio::Rules rules) {
    using namespace trio;
    __shared__ int block_counts[COUNTS];
    if (threadIdx.x < COUNTS) block_counts[threadIdx.x] = 0;
    __syncthreads();
    const int i = begin + blockIdx.x * blockDim.x + threadIdx.x;
    DeviceSink sink = {found, block_counts, capacity, counts + COUNTS};
    if (i < end) sort_single({x, y, z, energy_kev, time_ps, n}, rules, i, sink);
    __syncthreads();
    if (threadIdx.x < COUNTS) atomicAdd(counts + threadIdx.x, (unsigned long long)block_counts[threadIdx.x]);
}
