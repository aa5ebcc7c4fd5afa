// The CPU driver of the vertex kernel: one SIMD lane per event. Python gives it the threads.
#include "cpu_lanes.h"
#include "vertex.h"

using namespace trio;

namespace {

template <class Real, class Time> struct Rows {
    const Real *positions; const Time *times; const Real *energies;
    float *vertex; Time *time; float *covariance, *chi2; unsigned char *status;

    Rows from(long long i) const {
        return {positions + 9 * i, times + 3 * i, energies + 3 * i,
                vertex + 3 * i, time + i, covariance + 9 * i, chi2 + i, status + i};
    }
};

// Not inlined: the last, partial group must run the very same instructions as the others.
template <int METHOD> __attribute__((noinline)) Vertex<Lanes> solve_group(Hit<Lanes> (&hit)[3], const Setup &setup) {
    Frame<Lanes> frame;
    Search<Lanes> search;
    return reconstruct<METHOD>(hit, setup, frame, search);
}

template <class Real, class Time> void group(int method, Rows<Real, Time> rows, const Setup &setup) {
    Lanes position[9], energy[3];
    Time first[LANES];
    float offset[3][LANES], spare[LANES];
    load_nine(rows.positions, position), load_three(rows.energies, energy);
    for (int lane = 0; lane < LANES; lane++) {
        first[lane] = earliest(rows.times + 3 * lane);
        EACH_HIT(i) offset[i][lane] = since(rows.times[3 * lane + i], first[lane], setup.settings.time_limit_ps);
    }
    Hit<Lanes> hit[3];
    EACH_HIT(i) hit[i] = {{position[3 * i], position[3 * i + 1], position[3 * i + 2]}, load(offset[i]), energy[i]};

    Vertex<Lanes> vertex = method == TRIO    ? solve_group<TRIO>(hit, setup)
                           : method == TRECO ? solve_group<TRECO>(hit, setup)
                                             : solve_group<ERECO>(hit, setup);

    Lanes at[3] = {vertex.at.x, vertex.at.y, vertex.at.z}, nine[9];
    unfold(vertex.covariance, nine);
    store_three(rows.vertex, at), store_nine(rows.covariance, nine), store(rows.chi2, vertex.chi2);
    store(spare, vertex.time_ps);
    for (int lane = 0; lane < LANES; lane++) rows.time[lane] = after(first[lane], spare[lane]);
    store(spare, vertex.status);
    for (int lane = 0; lane < LANES; lane++) rows.status[lane] = (unsigned char)(int)spare[lane];
}

template <class T> void copy(T *to, const T *from, long long count) { memcpy(to, from, count * sizeof(T)); }

template <class T> void prefetch(const T *from, int count) {
    for (int byte = 0; byte < count * (int)sizeof(T); byte += 64) __builtin_prefetch((const char *)from + byte, 0, 2);
}

template <class Real, class Time> void run(int method, long long n, void *const *array, const Setup &setup) {
    Rows<Real, Time> rows = {(Real *)array[0],  (Time *)array[1],  (Real *)array[2],  (float *)array[3],
                             (Time *)array[4],  (float *)array[5], (float *)array[6], (unsigned char *)array[7]};
    long long done = 0;
    for (; done + LANES <= n; done += LANES) {
        if (done + 3 * LANES <= n) {
            Rows<Real, Time> soon = rows.from(done + 2 * LANES);
            prefetch(soon.positions, 9 * LANES), prefetch(soon.times, 3 * LANES), prefetch(soon.energies, 3 * LANES);
            prefetch(soon.covariance, 9 * LANES), prefetch(soon.vertex, 3 * LANES), prefetch(soon.time, LANES);
        }
        group(method, rows.from(done), setup);
    }
    long long rest = n - done;
    if (!rest) return;

    Real positions[9 * LANES] = {}, energies[3 * LANES] = {};
    Time times[3 * LANES] = {}, time[LANES];
    float vertex[3 * LANES], covariance[9 * LANES], chi2[LANES];
    unsigned char status[LANES];
    rows = rows.from(done);
    copy(positions, rows.positions, 9 * rest), copy(times, rows.times, 3 * rest), copy(energies, rows.energies, 3 * rest);
    group<Real, Time>(method, {positions, times, energies, vertex, time, covariance, chi2, status}, setup);
    copy(rows.vertex, vertex, 3 * rest), copy(rows.time, time, rest), copy(rows.covariance, covariance, 9 * rest);
    copy(rows.chi2, chi2, rest), copy(rows.status, status, rest);
}

}  // namespace

#pragma GCC visibility push(default)

// `array` holds the three inputs and the five outputs, and then the geometry and the response, all C-contiguous.
extern "C" void trio_reconstruct(int method, long long n, int doubles, void *const *array, const Settings *settings) {
    const Setup setup = {*settings, (const float *)array[8], (const float *)array[9]};
    if (settings->integer_times) (doubles ? run<double, long long> : run<float, long long>)(method, n, array, setup);
    else (doubles ? run<double, double> : run<float, double>)(method, n, array, setup);
}

// Its name changes with the kernels' arguments, so that a library left from an earlier release is not called.
extern "C" void trio_interface_6() {}

// 2 for AVX-512, 1 for AVX2, else 0. Ask the portable build: it runs anywhere.
extern "C" int trio_cpu_level() {
#if defined(__x86_64__)
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"));
#else
    return 0;
#endif
}

#pragma GCC visibility pop
