// The lane type of the CPU: a vector of floats with the operations of lane_scalar.h.
// Compiler flags choose the instruction set. No operation mixes lanes, except `any` and `lane_bits`.
#pragma once
#include "lane_scalar.h"

#if defined(__SSE2__)
#include <immintrin.h>
#endif

namespace trio {

#if defined(__AVX512F__)
constexpr int LANES = 16;
#elif defined(__AVX2__)
constexpr int LANES = 8;
#else
constexpr int LANES = 4;
#endif
typedef float Floats __attribute__((vector_size(4 * LANES)));
typedef int Ints __attribute__((vector_size(4 * LANES)));
typedef unsigned Unsigneds __attribute__((vector_size(4 * LANES)));

struct Lanes {
    Floats v;
    Lanes() = default;
    Lanes(Floats all) : v(all) {}
    Lanes(float one) : v(one - Floats{}) {}
};

TRIO_FN void store(float *to, Lanes value) { __builtin_memcpy(to, &value, sizeof value); }
TRIO_FN Lanes operator+(Lanes a, Lanes b) { return a.v + b.v; }
TRIO_FN Lanes operator-(Lanes a, Lanes b) { return a.v - b.v; }
TRIO_FN Lanes operator*(Lanes a, Lanes b) { return a.v * b.v; }
TRIO_FN Lanes operator-(Lanes a) { return -a.v; }
TRIO_FN Lanes magnitude(Lanes a) { return (Floats)((Ints)a.v & 0x7fffffff); }
TRIO_FN Ints whole(Lanes a) { return __builtin_convertvector(a.v, Ints); }
TRIO_FN Lanes rounded_down(Lanes positive) { return __builtin_convertvector(whole(positive), Floats); }
TRIO_FN Unsigneds bits_of(Lanes a) { return (Unsigneds)a.v; }
TRIO_FN Lanes from_bits(Unsigneds bits) { return (Floats)bits; }

TRIO_FN Lanes look_up(const float *table, Ints entry) {
#if defined(__AVX512F__)
    return _mm512_i32gather_ps((__m512i)entry, table, 4);
#elif defined(__AVX2__)
    // The CPUs that stop at AVX2 are mostly AMD's, on which eight loads are quicker than a gather.
    volatile Ints stored = entry;
    const volatile int *at = (const volatile int *)&stored;
    return Floats{table[at[0]], table[at[1]], table[at[2]], table[at[3]], table[at[4]], table[at[5]], table[at[6]], table[at[7]]};
#else
    return Floats{table[entry[0]], table[entry[1]], table[entry[2]], table[entry[3]]};
#endif
}

// Three neighbouring entries, by one load for each lane, which is quicker than three gathers. A fourth entry must be there.
TRIO_FN void look_up_three(const float *table, Ints entry, Lanes &first, Lanes &second, Lanes &third) {
#if defined(__AVX512F__)
    volatile Ints stored = entry;
    const volatile int *at = (const volatile int *)&stored;
    auto rows = [&](int lane) {
        __m512 found = _mm512_broadcast_f32x4(_mm_loadu_ps(table + at[lane]));
        TRIO_UNROLL for (int quarter = 1; quarter < 4; quarter++)
            found = _mm512_mask_broadcast_f32x4(found, 15 << 4 * quarter, _mm_loadu_ps(table + at[lane + 4 * quarter]));
        return found;
    };
    const __m512 a = rows(0), b = rows(1), c = rows(2), d = rows(3), ab = _mm512_unpacklo_ps(a, b), cd = _mm512_unpacklo_ps(c, d);
    first = _mm512_shuffle_ps(ab, cd, 0x44), second = _mm512_shuffle_ps(ab, cd, 0xEE);
    third = _mm512_shuffle_ps(_mm512_unpackhi_ps(a, b), _mm512_unpackhi_ps(c, d), 0x44);
#elif defined(__AVX2__)
    volatile Ints stored = entry;
    const volatile int *at = (const volatile int *)&stored;
    auto rows = [&](int lane) {
        return _mm256_insertf128_ps(_mm256_castps128_ps256(_mm_loadu_ps(table + at[lane])), _mm_loadu_ps(table + at[lane + 4]), 1);
    };
    const __m256 a = rows(0), b = rows(1), c = rows(2), d = rows(3), ab = _mm256_unpacklo_ps(a, b), cd = _mm256_unpacklo_ps(c, d);
    first = _mm256_shuffle_ps(ab, cd, 0x44), second = _mm256_shuffle_ps(ab, cd, 0xEE);
    third = _mm256_shuffle_ps(_mm256_unpackhi_ps(a, b), _mm256_unpackhi_ps(c, d), 0x44);
#else
    first = look_up(table, entry), second = look_up(table + 1, entry), third = look_up(table + 2, entry);
#endif
}

#if defined(__AVX512F__)

struct Mask { __mmask16 m; };
TRIO_FN Mask operator<(Lanes a, Lanes b) { return {_mm512_cmp_ps_mask(a.v, b.v, _CMP_LT_OQ)}; }
TRIO_FN Mask operator<=(Lanes a, Lanes b) { return {_mm512_cmp_ps_mask(a.v, b.v, _CMP_LE_OQ)}; }
TRIO_FN Mask operator==(Lanes a, Lanes b) { return {_mm512_cmp_ps_mask(a.v, b.v, _CMP_EQ_OQ)}; }
TRIO_FN Mask operator&(Mask a, Mask b) { return {_kand_mask16(a.m, b.m)}; }
TRIO_FN Mask operator|(Mask a, Mask b) { return {_kor_mask16(a.m, b.m)}; }
TRIO_FN Mask operator!(Mask a) { return {_knot_mask16(a.m)}; }
TRIO_FN bool any(Mask a) { return a.m != 0; }
TRIO_FN unsigned lane_bits(Mask a) { return a.m; }
TRIO_FN Lanes pick(Mask where, Lanes a, Lanes b) { return _mm512_mask_blend_ps(where.m, b.v, a.v); }
TRIO_FN Lanes lesser(Lanes a, Lanes b) { return _mm512_min_ps(a.v, b.v); }
TRIO_FN Lanes greater(Lanes a, Lanes b) { return _mm512_max_ps(a.v, b.v); }
TRIO_FN Lanes root(Lanes a) { return _mm512_sqrt_ps(a.v); }
// One Newton step takes the 14-bit estimates to full precision, sooner than a division ends.
TRIO_FN Lanes inv(Lanes a) {
    Lanes y = _mm512_rcp14_ps(a.v);
    return y + y * (1.0f - a * y);
}
TRIO_FN Lanes inv_sqrt(Lanes a) {
    Lanes y = _mm512_rsqrt14_ps(a.v);
    return y + (0.5f * y) * (1.0f - (a * y) * y);
}

#else

struct Mask { Ints m; };
TRIO_FN Mask operator<(Lanes a, Lanes b) { return {a.v < b.v}; }
TRIO_FN Mask operator<=(Lanes a, Lanes b) { return {a.v <= b.v}; }
TRIO_FN Mask operator==(Lanes a, Lanes b) { return {a.v == b.v}; }
TRIO_FN Mask operator&(Mask a, Mask b) { return {a.m & b.m}; }
TRIO_FN Mask operator|(Mask a, Mask b) { return {a.m | b.m}; }
TRIO_FN Mask operator!(Mask a) { return {~a.m}; }

#if defined(__AVX2__)
TRIO_FN bool any(Mask a) { return _mm256_movemask_ps((Floats)a.m) != 0; }
TRIO_FN unsigned lane_bits(Mask a) { return _mm256_movemask_ps((Floats)a.m); }
TRIO_FN Lanes root(Lanes a) { return _mm256_sqrt_ps(a.v); }
TRIO_FN Lanes pick(Mask where, Lanes a, Lanes b) { return _mm256_blendv_ps(b.v, a.v, (Floats)where.m); }
TRIO_FN Lanes lesser(Lanes a, Lanes b) { return _mm256_min_ps(a.v, b.v); }
TRIO_FN Lanes greater(Lanes a, Lanes b) { return _mm256_max_ps(a.v, b.v); }
#else
TRIO_FN Lanes lesser(Lanes a, Lanes b) { return a.v < b.v ? a.v : b.v; }
TRIO_FN Lanes greater(Lanes a, Lanes b) { return a.v > b.v ? a.v : b.v; }
TRIO_FN bool any(Mask a) { return (a.m[0] | a.m[1] | a.m[2] | a.m[3]) != 0; }
TRIO_FN unsigned lane_bits(Mask a) { return (a.m[0] & 1) | (a.m[1] & 2) | (a.m[2] & 4) | (a.m[3] & 8); }
TRIO_FN Lanes pick(Mask where, Lanes a, Lanes b) {
    return (Floats)(((Ints)a.v & where.m) | ((Ints)b.v & ~where.m));
}
#if defined(__SSE2__)
TRIO_FN Lanes root(Lanes a) { return _mm_sqrt_ps(a.v); }
#else
TRIO_FN Lanes root(Lanes a) { return Floats{sqrtf(a.v[0]), sqrtf(a.v[1]), sqrtf(a.v[2]), sqrtf(a.v[3])}; }
#endif
#endif

TRIO_FN Lanes inv(Lanes a) { return 1.0f / a.v; }
TRIO_FN Lanes inv_sqrt(Lanes a) { return inv(root(a)); }

#endif

TRIO_FN Mask operator>(Lanes a, Lanes b) { return b < a; }
TRIO_FN Mask operator>=(Lanes a, Lanes b) { return b <= a; }

}  // namespace trio
