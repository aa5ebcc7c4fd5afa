// The lane type of the GPU: one float, one event. NVRTC has no standard headers.
#pragma once

#ifdef __CUDACC__
#define TRIO_FN __device__ __forceinline__
#define TRIO_UNROLL _Pragma("unroll")
#define TRIO_ROLLED _Pragma("unroll 1")
#else
#include <math.h>
#define TRIO_FN static inline __attribute__((always_inline))
#define TRIO_UNROLL _Pragma("GCC unroll 16")
#define TRIO_ROLLED
#endif

namespace trio {

#ifdef __CUDACC__
TRIO_FN float inv(float a) { return __fdividef(1.0f, a); }
TRIO_FN float inv_sqrt(float a) { return rsqrtf(a); }
TRIO_FN float root(float a) { return a == 0.0f ? 0.0f : a * rsqrtf(a); }
#else
TRIO_FN float inv(float a) { return 1.0f / a; }
TRIO_FN float inv_sqrt(float a) { return 1.0f / sqrtf(a); }
TRIO_FN float root(float a) { return sqrtf(a); }
#endif
TRIO_FN float magnitude(float a) { return fabsf(a); }
TRIO_FN float pick(bool where, float a, float b) { return where ? a : b; }
// As on x86, `lesser` and `greater` return their second argument when either is NaN.
TRIO_FN float lesser(float a, float b) { return a < b ? a : b; }
TRIO_FN float greater(float a, float b) { return a > b ? a : b; }
TRIO_FN bool any(bool where) { return where; }
TRIO_FN void store(float *to, float value) { *to = value; }
TRIO_FN float not_a_number() { return nanf(""); }
TRIO_FN int whole(float a) { return (int)a; }
TRIO_FN float rounded_down(float positive) { return (float)(int)positive; }
TRIO_FN float look_up(const float *table, int entry) { return table[entry]; }
TRIO_FN void look_up_three(const float *table, int entry, float &first, float &second, float &third) {
    first = look_up(table, entry), second = look_up(table + 1, entry), third = look_up(table + 2, entry);
}
TRIO_FN unsigned lane_bits(bool where) { return where; }

union Word { float real; unsigned bits; };
TRIO_FN unsigned bits_of(float a) { return Word{a}.bits; }
TRIO_FN float from_bits(unsigned bits) {
    Word word;
    word.bits = bits;
    return word.real;
}

// A GPU thread has 64 registers. `park` and `fetch` move a struct of floats to and from its slot
// in shared memory, and `forget` stops the compiler holding on to values derived from a float.
#ifdef __CUDACC__
template <class T> TRIO_FN void park(T &slot, const T &value) {
    TRIO_UNROLL for (int k = 0; k < sizeof(T) / 4; k++) ((volatile float *)&slot)[k] = ((const float *)&value)[k];
}
template <class T> TRIO_FN T fetch(const T &slot) {
    T value;
    TRIO_UNROLL for (int k = 0; k < sizeof(T) / 4; k++) ((float *)&value)[k] = ((const volatile float *)&slot)[k];
    return value;
}
TRIO_FN void forget(float &value) { asm volatile("" : "+f"(value)); }
#else
template <class T> TRIO_FN void park(T &slot, const T &value) { slot = value; }
template <class T> TRIO_FN T fetch(const T &slot) { return slot; }
template <class F> TRIO_FN void forget(F &) {}
#endif

}  // namespace trio
