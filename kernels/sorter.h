// The coincidences that begin at one single. Singles are in time order. Start at `sort_single`.
//
// Accidentals are measured by taking hits from later windows, one or two delays on. With one hit delayed,
// a true pair and a stray hit is found once, and three unrelated hits three times. With all three in
// different windows only the latter are found, once. So accidentals = ONE_DELAYED - 2 TWO_DELAYED.
#pragma once
#include "rules.h"

namespace trio {

constexpr int MOST_IN_WINDOW = 32;  // with more, a single is in a burst, and no coincidence begins at it

enum Coincidence { TRIPLE, ONE_DELAYED, TWO_DELAYED, PAIR, DELAYED_PAIR };

struct Singles { const float *x, *y, *z, *energy_kev; const long long *time_ps; int n; };

TRIO_FN Hit<float> hit_of(const Singles &s, int i, long long zero_ps) {
    return {{s.x[i], s.y[i], s.z[i]}, (float)(s.time_ps[i] - zero_ps), s.energy_kev[i]};
}

// The first single after a time, and not before `low`. It is seldom far, so look near first.
TRIO_FN int first_after(const Singles &s, int low, long long time_ps) {
    int high = low + 16 < s.n && s.time_ps[low + 16] > time_ps ? low + 16 : s.n;
    TRIO_ROLLED while (low < high) {
        const int middle = low + (high - low) / 2;
        if (s.time_ps[middle] <= time_ps) low = middle + 1;
        else high = middle;
    }
    return low;
}

// The edges of a single's windows, as the first single after each: the end of its own window, and then a
// window before its delayed time, that time itself, and a window after it.
enum Edge { END, EARLY, DELAYED, DELAYED_END, EDGES };

TRIO_FN long long edge_ps(const Rules &rules, int edge) {
    return edge == END ? rules.window_ps : rules.delay_ps + (edge - DELAYED) * rules.window_ps - (edge != DELAYED_END);
}

TRIO_FN int edge_of(const Singles &s, const Rules &rules, int i, int edge) {
    return first_after(s, i + 1, s.time_ps[i] + edge_ps(rules, edge));
}

// How many singles lie from `first` to `end`; none if they are a burst.
TRIO_FN int count_of(int first, int end) { return (unsigned)(end - first) > 2 * MOST_IN_WINDOW ? 0 : end - first; }

TRIO_FN bool in_burst(const Singles &s, const Rules &rules, int i) {
    const int before = i - MOST_IN_WINDOW - 1, after = i + MOST_IN_WINDOW + 1;
    return (before >= 0 && s.time_ps[i] - s.time_ps[before] <= rules.window_ps)
        || (after < s.n && s.time_ps[after] - s.time_ps[i] <= rules.window_ps);
}

// Whether another single is so near in place and time that the two may be one photon.
TRIO_FN bool has_neighbour(const Singles &s, const Rules &rules, int i) {
    const long long now = s.time_ps[i];
    const Hit<float> hit = hit_of(s, i, now);
    int k = i;
    TRIO_ROLLED while (k > 0 && k > i - MOST_IN_WINDOW && now - s.time_ps[k - 1] <= rules.near_ps) k--;
    TRIO_ROLLED for (; k < s.n && k <= i + MOST_IN_WINDOW && s.time_ps[k] - now <= rules.near_ps; k++) {
        if (k != i && distance2(hit, hit_of(s, k, now)) < rules.apart_mm * rules.apart_mm) return true;
    }
    return false;
}

TRIO_FN bool any_has_neighbour(const Singles &s, const Rules &rules, int i, int j, int k) {
    bool found = false;
    TRIO_ROLLED for (int m = 0; m < 3 && !found; m++) found = has_neighbour(s, rules, m == 0 ? i : m == 1 ? j : k);
    return found;
}

// A fixed scramble of a time, by which a share of the pairs is chosen whatever the files and chunks.
TRIO_FN bool is_chosen(long long time_ps, int prescale_bits) {
    const unsigned long long scrambled = (unsigned long long)time_ps * 0x9E3779B97F4A7C15ull >> 32;
    return scrambled << prescale_bits >> 32 == 0;
}

// Most delayed triples fail this, which is quick.
TRIO_FN bool may_sum(const Singles &s, const Rules &rules, int i, int j, int k) {
    return is_whole_sum(rules, s.energy_kev[i] + s.energy_kev[j] + s.energy_kev[k]);
}

// The first rule that three singles break, once their delays are taken off.
TRIO_FN int judge_singles(const Singles &s, const Rules &rules, int kind, int i, int j, int k) {
    const int second_delays = kind == TWO_DELAYED, third_delays = (kind != TRIPLE) + second_delays;
    const long long now = s.time_ps[i], second = now + second_delays * rules.delay_ps, third = now + third_delays * rules.delay_ps;
    const int found = judge(rules, hit_of(s, i, now), hit_of(s, j, second), hit_of(s, k, third));
    return s.time_ps[k] - third > rules.window_ps ? TIMES_APART : found;
}

// `found` is what `judge_singles` gave.
template <class Sink> TRIO_FN void settle_triple(const Singles &s, const Rules &rules, int kind, int i, int j, int k, int found, Sink &sink) {
    if (found == PASSED && any_has_neighbour(s, rules, i, j, k)) found = SPLIT_PHOTON;
    if (kind == TRIPLE) sink.count(found);
    if (found == PASSED) sink.emit(kind, i, j, k);
}

TRIO_FN bool both_in_photopeak(const Singles &s, const Rules &rules, int i, int j) {
    return (rules.prescale_bits >= 0) & in_photopeak(rules, s.energy_kev[i]) & in_photopeak(rules, s.energy_kev[j]);
}

template <class Sink> TRIO_FN void count_pair(const Singles &s, const Rules &rules, bool prompt, int i, int j, Sink &sink) {
    sink.count(prompt ? PAIRS : DELAYED_PAIRS);
    if (is_chosen(s.time_ps[i], rules.prescale_bits)) sink.emit(prompt ? PAIR : DELAYED_PAIR, i, j, j);
}

template <class Sink> TRIO_FN void settle_pair(const Singles &s, const Rules &rules, bool prompt, int i, int j, Sink &sink) {
    const long long now = s.time_ps[i];
    const Hit<float> a = hit_of(s, i, now), b = hit_of(s, j, prompt ? now : now + rules.delay_ps);
    if (are_apart(rules, a, b) & are_timely(rules, a, b)) count_pair(s, rules, prompt, i, j, sink);
}

template <class Sink> TRIO_FN void sort_single(const Singles &s, const Rules &rules, int i, Sink &sink) {
    if (in_burst(s, rules, i)) return sink.count(IN_BURST);
    const int end = edge_of(s, rules, i, END), delayed = edge_of(s, rules, i, DELAYED);
    const int delayed_end = edge_of(s, rules, i, DELAYED_END);
    TRIO_ROLLED for (int kind = TRIPLE; kind <= TWO_DELAYED; kind++) {
        const int second = kind == TWO_DELAYED ? delayed : i + 1;
        const int second_end = second + count_of(second, kind == TWO_DELAYED ? delayed_end : end);
        TRIO_ROLLED for (int j = second; j < second_end; j++) {
            if (kind != TRIPLE && both_in_photopeak(s, rules, i, j)) settle_pair(s, rules, kind == ONE_DELAYED, i, j, sink);
            const int third = kind == TRIPLE ? j + 1 : edge_of(s, rules, j, kind == ONE_DELAYED ? EARLY : DELAYED);
            const int last = kind == TRIPLE ? end : kind == ONE_DELAYED ? delayed_end : edge_of(s, rules, j, DELAYED_END);
            TRIO_ROLLED for (int k = third; k < third + count_of(third, last); k++) {
                if (kind != TRIPLE && !may_sum(s, rules, i, j, k)) continue;
                settle_triple(s, rules, kind, i, j, k, judge_singles(s, rules, kind, i, j, k), sink);
            }
        }
    }
}

}  // namespace trio
