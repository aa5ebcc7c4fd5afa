// Moves events between rows in memory and SIMD lanes. With TRIO_SCALAR there is one lane.
#pragma once
#include <string.h>

#ifdef TRIO_SCALAR
#include "lane_scalar.h"
namespace trio {
typedef float Lanes;
typedef unsigned Unsigneds;
constexpr int LANES = 1;
}  // namespace trio
#else
#include "lane_simd.h"
#endif

namespace trio {

TRIO_FN Lanes load(const float *from) {
    Lanes value;
    memcpy((void *)&value, from, sizeof value);
    return value;
}

static const float COUNTING[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};

// Moves the lanes whose bit is set to the front, in their order. What follows them is of no use.
#if defined(__AVX512F__) && !defined(TRIO_SCALAR)
TRIO_FN Lanes packed(unsigned bits, Lanes values) { return _mm512_maskz_compress_ps((__mmask16)bits, values.v); }
#elif defined(__AVX2__) && !defined(TRIO_SCALAR)
struct Packings {
    unsigned char lanes[256][8] = {};
    constexpr Packings() {
        for (int bits = 0; bits < 256; bits++)
            for (int lane = 0, count = 0; lane < 8; lane++)
                if (bits >> lane & 1) lanes[bits][count++] = lane;
    }
};
constexpr Packings PACKINGS;
TRIO_FN Lanes packed(unsigned bits, Lanes values) {
    return _mm256_permutevar8x32_ps(values.v, _mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)PACKINGS.lanes[bits])));
}
#else
TRIO_FN Lanes packed(unsigned bits, Lanes values) {
    float from[LANES], to[LANES] = {};
    store(from, values);
    for (int lane = 0, count = 0; lane < LANES; count += bits >> lane++ & 1) to[count] = from[lane];
    return load(to);
}
#endif

TRIO_FN unsigned first_lanes(int count) { return (1u << (count < LANES ? count : LANES)) - 1; }

#if defined(__AVX512F__) && !defined(TRIO_SCALAR)

// Each output lane takes element index[lane] of three registers laid end to end.
TRIO_FN Lanes shuffle(const Lanes *three, Ints index) {
    __m512 low = _mm512_permutex2var_ps(three[0].v, (__m512i)index, three[1].v);
    __mmask16 high = _mm512_cmpgt_epi32_mask((__m512i)index, _mm512_set1_epi32(31));
    return _mm512_mask_permutexvar_ps(low, high, (__m512i)index, three[2].v);
}
constexpr Ints IOTA = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
TRIO_FN Lanes every_third(const Lanes *three, int first) { return shuffle(three, 3 * IOTA + first); }
TRIO_FN Lanes interleave(const Lanes *three, int part) {
    Ints place = IOTA + 16 * part;
    return shuffle(three, place % 3 * 16 + place / 3);
}

#else

TRIO_FN Lanes every_third(const Lanes *three, int first) {
    float from[3 * LANES], to[LANES];
    memcpy(from, three, sizeof from);
    TRIO_UNROLL for (int lane = 0; lane < LANES; lane++) to[lane] = from[3 * lane + first];
    return load(to);
}
TRIO_FN Lanes interleave(const Lanes *three, int part) {
    float from[3 * LANES], to[LANES];
    memcpy(from, three, sizeof from);
    TRIO_UNROLL for (int lane = 0; lane < LANES; lane++) {
        int place = lane + LANES * part;
        to[lane] = from[place % 3 * LANES + place / 3];
    }
    return load(to);
}

#endif

template <class T> TRIO_FN Lanes load_as_floats(const T *from) {
    float narrow[LANES];
    for (int lane = 0; lane < LANES; lane++) narrow[lane] = (float)from[lane];
    return load(narrow);
}

// LANES rows of three values to three columns, and back.
template <class T> TRIO_FN void load_three(const T *rows, Lanes *column) {
    Lanes raw[3] = {load_as_floats(rows), load_as_floats(rows + LANES), load_as_floats(rows + 2 * LANES)};
    TRIO_UNROLL for (int k = 0; k < 3; k++) column[k] = every_third(raw, k);
}
TRIO_FN void store_three(float *rows, const Lanes *column) {
    TRIO_UNROLL for (int k = 0; k < 3; k++) store(rows + k * LANES, interleave(column, k));
}

// Rows of nine are rows of three, twice over.
template <class T> TRIO_FN void load_nine(const T *rows, Lanes *column) {
    Lanes axis[3][3], part[3];
    TRIO_UNROLL for (int k = 0; k < 3; k++) {
        load_three(rows + 3 * LANES * k, part);
        axis[0][k] = part[0], axis[1][k] = part[1], axis[2][k] = part[2];
    }
    TRIO_UNROLL for (int k = 0; k < 9; k++) column[k] = every_third(axis[k % 3], k / 3);
}
TRIO_FN void store_nine(float *rows, const Lanes *column) {
    TRIO_UNROLL for (int k = 0; k < 3; k++) {
        Lanes part[3];
        TRIO_UNROLL for (int axis = 0; axis < 3; axis++) {
            Lanes three[3] = {column[axis], column[3 + axis], column[6 + axis]};
            part[axis] = interleave(three, k);
        }
        store_three(rows + 3 * LANES * k, part);
    }
}

}  // namespace trio
