// The CPU driver of the sorter. Python gives it the threads.
//
// The loops of `sort_single` are short and of random length, which a CPU predicts badly. So a tile of singles is compared
// with itself, moved on by one place, by two, and so on: one SIMD lane to a single. Each rule on two hits leaves a row of
// bits for each such lag, from which the candidate triples are counted 64 at a time. The few that pass are settled as in
// `sort_single`, which also takes the tiles with a burst, the last singles, and all of the scalar build.
#include "cpu_lanes.h"
#include "sorter.h"

using namespace trio;

namespace {

struct Sink {
    int *found, capacity;
    long long rows, counts[COUNTS];  // dense singles can give over 2^32 rows

    void count(int what) { counts[what]++; }
    void emit(int kind, int i, int j, int k) {
        if (rows++ >= capacity) return;
        int *row = found + 4 * (rows - 1);
        row[0] = kind, row[1] = i, row[2] = j, row[3] = k;
    }
};

#ifndef TRIO_SCALAR

typedef unsigned long long Bits;  // of 64 singles in a row
constexpr int TILE = 2048, MOST_LAG = 63;
constexpr int SPARE = 192;  // singles after a tile that its lanes read: two longest lags, and a word
constexpr int GROUP = LANES < 8 ? 8 : LANES, WORDS = (TILE + SPARE) / 64 + 1;

// A bit for each single of the tile.
struct Row {
    Bits words[WORDS];

    void set(int first, unsigned group) { memcpy((char *)words + first / 8, &group, GROUP / 8); }
    Bits from(int word, int lag) const { return words[word] >> lag | words[word + 1] << 1 << (63 - lag); }
};

// What holds for each single and the one that is so many places on.
struct Lag { Row in_window, apart, timely, pair; };

template <class Visit> TRIO_FN void each_bit(Bits bits, Visit visit) {
    for (; bits; bits &= bits - 1) visit(__builtin_ctzll(bits));
}

struct Tile {
    Singles s;  // the tile begins at its single `first`, from which the clock, the rows and the lists are counted
    Rules rules;
    Sink &sink;
    int first, size, lags, delayed_lags;
    int clock[TILE + SPARE];
    Lag lag[MOST_IN_WINDOW];
    Row delayed[MOST_LAG];  // the single so many places on is in the delayed window
    Row too_high, photopeak;
    Row has_delayed, has_early;  // a triple's hit could be in the delayed window; or in that and the window before it
    int listed, earlier[TILE], later[TILE];

    Tile(const Singles &singles, const Rules &rules, Sink &sink) : s(singles), rules(rules), sink(sink) {}

    Ints times(int k) const {
        Ints found;
        memcpy(&found, clock + k, sizeof found);
        return found;
    }
    static Lanes as_floats(Ints ps) { return __builtin_convertvector(ps, Floats); }
    Lanes waits(int k, int by) const { return as_floats(times(k + by) - times(k)); }
    Lanes energies(int k) const { return load(s.energy_kev + first + k); }
    Hit<Lanes> hits(int k, Lanes time_ps) const {
        return {{load(s.x + first + k), load(s.y + first + k), load(s.z + first + k)}, time_ps, energies(k)};
    }
    Bits own(int word) const { return size - 64 * word < 64 ? (1ull << (size - 64 * word)) - 1 : ~0ull; }

    // Times since the tile's start. Where they would not fit 32 bits, a gap that no window spans is cut short.
    bool wind_clock(long long longest_ps) {
        const long long *time = s.time_ps + first;
        const int count = size + SPARE;
        if ((unsigned long long)(time[count - 1] - time[0]) >> 31 == 0) {
            for (int k = 0; k < count; k++) clock[k] = (int)(time[k] - time[0]);
            return true;
        }
        long long now = clock[0] = 0;
        for (int k = 1; k < count; k++) {
            const unsigned long long gap_ps = time[k] - time[k - 1];
            clock[k] = (int)(now += gap_ps < (unsigned long long)longest_ps ? gap_ps : longest_ps);
        }
        return now >> 31 == 0;
    }

    bool is_crowded() const {
        unsigned crowded = 0;
        for (int k = 0; k < size + 2 * MOST_LAG; k += LANES) crowded |= lane_bits(waits(k, MOST_IN_WINDOW) <= 2.0f * rules.window_ps + 1);
        const int before = first < MOST_IN_WINDOW + 1 ? 0 : first - MOST_IN_WINDOW - 1;
        for (int i = before; i < first; i++) crowded |= s.time_ps[i + MOST_IN_WINDOW + 1] - s.time_ps[i] <= rules.window_ps;
        return crowded;
    }

    template <class Test> static unsigned group_bits(int k, Test test) {
        unsigned bits = 0;
        TRIO_UNROLL for (int more = 0; more < GROUP; more += LANES) bits |= lane_bits(test(k + more)) << more;
        return bits;
    }

    void compare_energies() {
        const Rules rules = this->rules;
        too_high = photopeak = {};
        for (int k = 0; k < size + 2 * MOST_LAG; k += GROUP) {
            too_high.set(k, group_bits(k, [&](int m) { return energies(m) > rules.highest_kev; }));
            if (rules.prescale_bits >= 0) photopeak.set(k, group_bits(k, [&](int m) { return in_photopeak(rules, energies(m)); }));
        }
    }

    // Only a group that had a partner at one lag can have one at the next. False if a delayed window is too many places on.
    bool compare_delayed() {
        const float early_ps = edge_ps(rules, EARLY), delayed_ps = edge_ps(rules, DELAYED), end_ps = edge_ps(rules, DELAYED_END);
        int groups[(TILE + SPARE) / GROUP], count = 0;
        for (int k = 0; k < size + MOST_LAG; k += GROUP) groups[count++] = k;
        has_delayed = has_early = {};
        for (delayed_lags = 1; count; delayed_lags++) {
            const int by = delayed_lags;
            if (by == MOST_LAG) return false;
            Row reaches = {}, after_early = {}, &found = delayed[by] = {};
            int kept = 0;
            for (int g = 0; g < count; g++) {
                const int k = groups[kept] = groups[g];
                const unsigned bits = group_bits(k, [&](int m) { return waits(m, by) <= end_ps; });
                const unsigned early = group_bits(k, [&](int m) { return waits(m, by) > early_ps; });
                const unsigned late = group_bits(k, [&](int m) { return waits(m, by) > delayed_ps; });
                reaches.set(k, bits), after_early.set(k, early), found.set(k, late), kept += bits != 0;
            }
            count = kept;
            for (int w = 0; w < WORDS - 1; w++) {
                const Bits usable = reaches.words[w] & ~too_high.from(w, by);
                has_delayed.words[w] |= usable & found.words[w], has_early.words[w] |= usable & after_early.words[w];
                found.words[w] &= reaches.words[w];
            }
        }
        return true;
    }

    void compare_in_window() {
        const Rules rules = this->rules;
        int groups[(TILE + SPARE) / GROUP], count = 0;
        for (int k = 0; k < size + MOST_IN_WINDOW; k += GROUP) groups[count++] = k;
        for (lags = 1; lags < MOST_IN_WINDOW; lags++) {
            const int by = lags;
            Lag &found = lag[by] = {};
            int kept = 0;
            for (int g = 0; g < count; g++) {
                const int k = groups[kept] = groups[g];
                const unsigned bits = group_bits(k, [&](int m) { return waits(m, by) <= (float)rules.window_ps; });
                found.in_window.set(k, bits), kept += bits != 0;
            }
            if (!(count = kept)) break;
            for (int g = 0; g < count; g++) {
                unsigned apart = 0, timely = 0, pair = 0;
                TRIO_UNROLL for (int more = 0; more < GROUP; more += LANES) {
                    const int k = groups[g] + more;
                    const Hit<Lanes> a = hits(k, 0.0f), b = hits(k + by, waits(k, by));
                    apart |= lane_bits(are_apart(rules, a, b)) << more, timely |= lane_bits(are_timely(rules, a, b)) << more;
                    pair |= lane_bits(are_a_pair(rules, a, b)) << more;
                }
                found.apart.set(groups[g], apart), found.timely.set(groups[g], timely), found.pair.set(groups[g], pair);
            }
        }
    }

    void list(Bits bits, int word, int by) {
        each_bit(bits, [&](int bit) { earlier[listed] = 64 * word + bit, later[listed++] = 64 * word + bit + by; });
    }

    // The triples whose second and third hits are `a` and `b` places on, in the order of `judge`.
    void settle_triples(int a, int b) {
        const Lag &ij = lag[a], &ik = lag[b], &jk = lag[b - a];
        listed = 0;
        for (int w = 0; 64 * w < size; w++) {
            Bits left = ik.in_window.words[w] & own(w);
            if (!left) continue;
            auto keep = [&](Bits passing, int broken) { sink.counts[broken] += __builtin_popcountll(left & ~passing), left &= passing; };
            keep(~(too_high.words[w] | too_high.from(w, a) | too_high.from(w, b)), PROMPT_PHOTON);
            keep(ij.apart.words[w] & ik.apart.words[w] & jk.apart.from(w, a), SPLIT_PHOTON);
            keep(ij.timely.words[w] & ik.timely.words[w] & jk.timely.from(w, a), TIMES_APART);
            keep(~(ij.pair.words[w] | ik.pair.words[w] | jk.pair.from(w, a)), PAIR_WITH_STRAY);
            list(left, w, a);
        }
        int kept = 0;
        for (int m = 0; m < listed; m++) {
            const int i = earlier[kept] = first + earlier[m];
            kept += may_sum(s, rules, i, i + a, i + b);
        }
        sink.counts[WRONG_SUM] += listed - kept;
        for (int m = 0; m < kept; m++) settle_triple(s, rules, TRIPLE, earlier[m], earlier[m] + a, earlier[m] + b, PASSED, sink);
    }

    // For each listed two, the lanes try the singles that follow as a delayed third.
    void settle_delayed(int kind) {
        const Rules rules = this->rules;
        const float after_ps = edge_ps(rules, kind == ONE_DELAYED ? EARLY : DELAYED);
        const int until_ps = edge_ps(rules, DELAYED_END) + (kind == TWO_DELAYED) * rules.delay_ps;  // from the first
        const int span_ps = edge_ps(rules, DELAYED_END);
        for (int m = 0, end = listed; m < end; m++) {
            const int i = earlier[m], j = later[m], now = clock[j];
            const int last_ps = clock[i] - now + until_ps < span_ps ? clock[i] - now + until_ps : span_ps;
            const float two_kev = s.energy_kev[first + i] + s.energy_kev[first + j];
            int k = j + 1;
            do {
                const Lanes wait_ps = as_floats(times(k) - now);
                const Mask passing = (wait_ps > after_ps) & (wait_ps <= (float)last_ps) & is_whole_sum(rules, two_kev + energies(k));
                each_bit(lane_bits(passing), [&](int lane) { settle_third(kind, first + i, first + j, first + k + lane); });
                k += LANES;
            } while (clock[k] - now <= last_ps);
        }
    }

    __attribute__((noinline)) void settle_third(int kind, int i, int j, int k) {
        settle_triple(s, rules, kind, i, j, k, judge_singles(s, rules, kind, i, j, k), sink);
    }

    // The pairs, and the triples with one hit delayed, whose first two hits are so many places apart.
    void settle_prompt_twos(int by) {
        const Lag &two = lag[by];
        listed = 0;
        for (int w = 0; 64 * w < size; w++) {
            const Bits sound = two.in_window.words[w] & two.apart.words[w] & two.timely.words[w] & own(w);
            list(sound & has_early.words[w] & ~(two.pair.words[w] | too_high.words[w] | too_high.from(w, by)), w, by);
            each_bit(sound & photopeak.words[w] & photopeak.from(w, by), [&](int bit) {
                count_pair(s, rules, true, first + 64 * w + bit, first + 64 * w + bit + by, sink);
            });
        }
        settle_delayed(ONE_DELAYED);
    }

    // The same two kinds, where the second hit is in the delayed window.
    void settle_delayed_twos(int by) {
        listed = 0;
        for (int w = 0; 64 * w < size; w++) {
            const Bits twos = delayed[by].words[w] & own(w);
            list(twos & has_delayed.from(w, by) & ~(too_high.words[w] | too_high.from(w, by)), w, by);
            each_bit(twos & photopeak.words[w] & photopeak.from(w, by), [&](int bit) {
                settle_pair(s, rules, false, first + 64 * w + bit, first + 64 * w + bit + by, sink);
            });
        }
        settle_delayed(TWO_DELAYED);
    }

    // SPARE singles must follow. False, with nothing done, near a burst or with windows too long for a float.
    bool sort(int start, int end) {
        const long long reach_ps = 2 * (rules.delay_ps + rules.window_ps) + 1;
        first = start, size = end - start;
        if (reach_ps >> 24 || !wind_clock(reach_ps) || is_crowded()) return false;
        compare_energies();
        if (!compare_delayed()) return false;
        compare_in_window();
        for (int b = 1; b < lags; b++) {
            settle_prompt_twos(b);
            for (int a = 1; a < b; a++) settle_triples(a, b);
        }
        for (int by = 1; by < delayed_lags; by++) settle_delayed_twos(by);
        return true;
    }
};

#endif

}  // namespace

// Sorts the singles [begin, end) of n. `found` is (capacity, 4): the kind and three singles. `counts` gets
// COUNTS numbers, and then that of the rows, which may be more than there was room for. Beyond `most_rows` it gives up.
extern "C" __attribute__((visibility("default"))) void trio_sort(
    const float *x, const float *y, const float *z, const float *energy_kev, const long long *time_ps, int *found,
    long long *counts, int n, int begin, int end, int capacity, long long most_rows, const Rules *given) {
    const Singles singles = {x, y, z, energy_kev, time_ps, n};
    const Rules rules = *given;
    Sink sink = {found, capacity, 0, {}};
#ifndef TRIO_SCALAR
    Tile tile(singles, rules, sink);
    for (const int last = end < n - SPARE ? end : n - SPARE; begin < last && sink.rows <= most_rows;) {
        const int stop = last - begin < TILE ? last : begin + TILE;
        if (tile.sort(begin, stop)) begin = stop;
        for (; begin < stop; begin++) sort_single(singles, rules, begin, sink);
    }
#endif
    for (; begin < end && sink.rows <= most_rows; begin++) sort_single(singles, rules, begin, sink);
    for (int k = 0; k < COUNTS; k++) counts[k] = sink.counts[k];
    counts[COUNTS] = sink.rows;
}
