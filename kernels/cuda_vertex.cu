// The CUDA driver of the vertex kernel: one thread per event. A block moves its rows through
// shared memory, so that neighbouring threads always touch neighbouring addresses.
#include "lane_scalar.h"
#include "vertex.h"

namespace trio {

constexpr int BLOCK = 128;  // as in trio_gpu/backends/cuda_source.py

template <class T> TRIO_FN void copy_together(T *to, const T *from, int count) {
    TRIO_ROLLED for (int i = threadIdx.x; i < count; i += BLOCK) to[i] = from[i];
}

union Clock { double real; long long whole; };

template <int METHOD> TRIO_FN void reconstruct_block(
    const float *positions, const long long *times, const float *energies, float *vertex, long long *time,
    float *covariance, float *chi2, unsigned char *status, int n, const Setup &setup) {
    const Settings &settings = setup.settings;
    __shared__ float nine[9 * BLOCK], three[3 * BLOCK];
    __shared__ Clock clocks[3 * BLOCK];
    __shared__ Search<float> searches[BLOCK];
    const int first = blockIdx.x * BLOCK;  // launches are small, and 64-bit indices cost registers
    const int count = n - first < BLOCK ? n - first : BLOCK, me = threadIdx.x;

    copy_together(nine, positions + 9 * first, 9 * count);
    copy_together(three, energies + 3 * first, 3 * count);
    copy_together(clocks, (const Clock *)times + 3 * first, 3 * count);
    __syncthreads();

    if (me < count) {
        Clock *clock = clocks + 3 * me;
        long long whole[3] = {clock[0].whole, clock[1].whole, clock[2].whole};
        double real[3] = {clock[0].real, clock[1].real, clock[2].real};
        Hit<float> hit[3];
        EACH_HIT(i) {
            const float *at = nine + 9 * me + 3 * i;
            float offset = settings.integer_times ? since(whole[i], earliest(whole), settings.time_limit_ps)
                                                  : since(real[i], earliest(real), settings.time_limit_ps);
            hit[i] = {{at[0], at[1], at[2]}, offset, three[3 * me + i]};
        }
        if (settings.integer_times) clock->whole = earliest(whole);
        else clock->real = earliest(real);

        Vertex<float> found = reconstruct<METHOD>(hit, setup, *(Frame<float> *)(nine + 9 * me), searches[me]);

        three[3 * me] = found.at.x, three[3 * me + 1] = found.at.y, three[3 * me + 2] = found.at.z;
        unfold(found.covariance, nine + 9 * me);
        if (settings.integer_times) clock->whole = after(clock->whole, found.time_ps);
        else clock->real = after(clock->real, found.time_ps);
        time[first + me] = clock->whole;
        chi2[first + me] = found.chi2, status[first + me] = (unsigned char)(int)found.status;
    }
    __syncthreads();
    copy_together(vertex + 3 * first, three, 3 * count);
    copy_together(covariance + 9 * first, nine, 9 * count);
}

}  // namespace trio

// `times` and `time` hold int64 or float64, as settings.integer_times says.
#define VERTEX_KERNEL(name, METHOD)                                                                         \
    extern "C" __global__ void __launch_bounds__(trio::BLOCK, 8) name(                                      \
        const float *positions, const long long *times, const float *energies, float *vertex,               \
        long long *time, float *covariance, float *chi2, unsigned char *status, const float *geometry,      \
        const float *response, int n, trio::Settings settings) {                                            \
        trio::reconstruct_block<METHOD>(positions, times, energies, vertex, time, covariance, chi2, status, \
                                        n, {settings, geometry, response});                                 \
    }

VERTEX_KERNEL(vertex_trio, trio::TRIO)
VERTEX_KERNEL(vertex_treco, trio::TRECO)
VERTEX_KERNEL(vertex_ereco, trio::ERECO)
