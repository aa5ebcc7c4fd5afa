// Absolute clocks to small float offsets and back, in the clock's own type.
// This is the only double precision in the kernels.
#pragma once
#include "model.h"

namespace trio {

constexpr long long NO_TIME = -9223372036854775807LL - 1;
constexpr float COARSE = -1.0f;  // no true offset from the earliest hit is negative

template <class T> TRIO_FN T earliest(const T *t) {
    T first = t[1] < t[0] ? t[1] : t[0];
    return t[2] < first ? t[2] : first;
}

TRIO_FN float since(long long time, long long first, float) {
    return first == NO_TIME ? not_a_number() : (float)((unsigned long long)time - (unsigned long long)first);
}
TRIO_FN float since(double time, double first, float limit_ps) {
    float offset = (float)(time - first);
    return fabsf((float)time) >= limit_ps ? COARSE + 0.0f * offset : offset;  // keeps NaN
}

TRIO_FN double after(double first, float offset_ps) { return first + (double)offset_ps; }
TRIO_FN long long after(long long first, float offset_ps) {
    bool known = fabsf(offset_ps) < 9e18f;
    long long whole = (long long)rintf(known ? offset_ps : 0.0f);
    return known ? (long long)((unsigned long long)first + (unsigned long long)whole) : NO_TIME;
}

}  // namespace trio
