// The selection's rules that need no fit. trio_gpu/fit/selection.py sets their limits.
#pragma once
#include "model.h"

namespace trio {

// The same layout as RULES in trio_gpu/backends/rules.py.
struct Rules {
    long long window_ps, delay_ps, near_ps;
    float highest_kev;   // of an annihilation photon
    float apart_mm;      // two hits that are closer may be one photon
    float slack_ps;      // by which two times may differ beyond the light's time between their places
    float pair_kev;      // two hits this close to 511 keV, in quadrature, are a pair
    float sum_kev;       // by which three energies may miss 1022 keV
    float peak_low_kev, peak_high_kev;
    int prescale_bits;   // one photopeak pair in 2^this is given; none if it is negative
};

// What is counted. The first six are what became of a candidate triple.
enum Count { PASSED, PROMPT_PHOTON, SPLIT_PHOTON, TIMES_APART, PAIR_WITH_STRAY, WRONG_SUM, IN_BURST, PAIRS, DELAYED_PAIRS, COUNTS };

TRIO_MATH F distance2(const Hit<F> &a, const Hit<F> &b) { return dot(a.at - b.at, a.at - b.at); }

TRIO_MATH auto are_apart(const Rules &rules, const Hit<F> &a, const Hit<F> &b) {
    return distance2(a, b) >= rules.apart_mm * rules.apart_mm;
}

// No point is further from one hit than from the other by more than they are from each other.
TRIO_MATH auto are_timely(const Rules &rules, const Hit<F> &a, const Hit<F> &b) {
    const F excess_mm = greater(magnitude(a.time_ps - b.time_ps) - rules.slack_ps, F(0.0f)) * LIGHT_MM_PER_PS;
    return excess_mm * excess_mm <= distance2(a, b);
}

TRIO_MATH auto are_a_pair(const Rules &rules, const Hit<F> &a, const Hit<F> &b) {
    const F off_a = a.energy_kev - TOTAL_KEV / 2, off_b = b.energy_kev - TOTAL_KEV / 2;
    return off_a * off_a + off_b * off_b < rules.pair_kev * rules.pair_kev;
}

TRIO_MATH auto in_photopeak(const Rules &rules, F energy_kev) {
    return (energy_kev > rules.peak_low_kev) & (energy_kev < rules.peak_high_kev);
}

TRIO_MATH auto is_whole_sum(const Rules &rules, F sum_kev) { return magnitude(sum_kev - TOTAL_KEV) <= rules.sum_kev; }

// The first rule that three hits break.
TRIO_FN int judge(const Rules &rules, const Hit<float> &a, const Hit<float> &b, const Hit<float> &c) {
    int found = is_whole_sum(rules, a.energy_kev + b.energy_kev + c.energy_kev) ? PASSED : WRONG_SUM;
    found = are_a_pair(rules, a, b) | are_a_pair(rules, a, c) | are_a_pair(rules, b, c) ? PAIR_WITH_STRAY : found;
    found = are_timely(rules, a, b) & are_timely(rules, a, c) & are_timely(rules, b, c) ? found : TIMES_APART;
    found = are_apart(rules, a, b) & are_apart(rules, a, c) & are_apart(rules, b, c) ? found : SPLIT_PHOTON;
    const float highest = rules.highest_kev;
    return (a.energy_kev > highest) | (b.energy_kev > highest) | (c.energy_kev > highest) ? PROMPT_PHOTON : found;
}

}  // namespace trio
