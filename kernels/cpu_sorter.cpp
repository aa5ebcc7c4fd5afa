// The CPU driver of the sorter. Python gives it the threads.
//
// The loops of `sort_single` are short and of random length, which a CPU predicts badly. So each is done for
// many singles at once, and leaves a list for the next. The scalar build runs `sort_single` itself.
#include <string.h>

#include "lane_scalar.h"
#include "sorter.h"

using namespace trio;

namespace {

struct Sink {
    int *found, capacity, rows, counts[COUNTS];

    void count(int what) { counts[what]++; }
    void emit(int kind, int i, int j, int k) {
        if (rows++ >= capacity) return;
        int *row = found + 4 * (rows - 1ll);
        row[0] = kind, row[1] = i, row[2] = j, row[3] = k;
    }
};

typedef int Eight __attribute__((vector_size(32)));
constexpr int TILE = 512, BEYOND = 128, LIST = 2048, ROOM = LIST + 2 * MOST_IN_WINDOW + 8;

// The edges of a tile of singles, and of some after it.
struct Edges {
    const Singles &s;
    const Rules &rules;
    int first, count, of[EDGES][TILE + BEYOND + 8];

    int at(int i, int edge) const { return i - first < count ? of[edge][i - first] : edge_of(s, rules, i, edge); }

    // Times since the tile's start, in which a gap that no window spans is cut short, so that they fit 32 bits.
    int clock[TILE + 2 * BEYOND], clocked;

    void wind_clock() {
        const long long longest_ps = edge_ps(rules, DELAYED_END) + 1, *time = s.time_ps + first;
        const int most = sizeof clock / sizeof *clock;
        clocked = longest_ps * (most + 1) >> 31 ? 0 : s.n - first < most ? s.n - first : most;
        clock[0] = 0;
        for (int k = 1, now = 0; k < clocked; k++) {
            const unsigned long long gap_ps = time[k] - time[k - 1];
            clock[k] = now += (int)(gap_ps < (unsigned long long)longest_ps ? gap_ps : longest_ps);
        }
    }

    // Eight singles at a time count how many of the next ones come before each edge.
    bool count_eight(int k) {
        Eight now, later, before[EDGES] = {};
        if (k + 16 + BEYOND > clocked) return false;
        memcpy(&now, clock + k, sizeof now);
        const int last_ps = clock[k + 7] + (int)edge_ps(rules, DELAYED_END);
        for (int lag = 1; lag <= BEYOND; lag += 8) {
            TRIO_UNROLL for (int more = 0; more < 8; more++) {
                memcpy(&later, clock + k + lag + more, sizeof later);
                TRIO_UNROLL for (int edge = 0; edge < EDGES; edge++) before[edge] -= (later - now - (int)(edge_ps(rules, edge) + 1)) >> 31;
            }
            if (clock[k + lag + 8] <= last_ps) continue;
            TRIO_UNROLL for (int edge = 0; edge < EDGES; edge++) {
                const Eight found = first + k + Eight{1, 2, 3, 4, 5, 6, 7, 8} + before[edge];
                memcpy(of[edge] + k, &found, sizeof found);
            }
            return true;
        }
        return false;
    }

    void fill(int begin, int end) {
        first = begin;
        wind_clock();
        for (count = 0; first + count < s.n && first + count < end + 32; count += 8) {
            const int i = first + count;
            if (count_eight(count)) continue;
            for (int k = 0; k < 8 && i + k < s.n; k++)
                for (int edge = 0; edge < EDGES; edge++) of[edge][count + k] = edge_of(s, rules, i + k, edge);
        }
    }
};

// Rows of up to three singles.
struct List {
    int size = 0, i[ROOM], j[ROOM], k[ROOM];

    // Adds `count` rows, whose last number counts up. Eight are written in any case, which needs no branch.
    void add(int *counting, int a, int b, int first, int count) {
        const Eight all_a = a + Eight{}, all_b = b + Eight{};
        const int at = size;
        int done = 0;
        do {
            const Eight rising = first + done + Eight{0, 1, 2, 3, 4, 5, 6, 7};
            memcpy(i + at + done, &all_a, sizeof(Eight)), memcpy(j + at + done, &all_b, sizeof(Eight));
            memcpy(counting + at + done, &rising, sizeof(Eight));
        } while ((done += 8) < count);
        size = at + count;
    }

    template <class Test> void keep(Test test) {
        int kept = 0;
        for (int m = 0, end = size; m < end; m++) {
            const int a = i[m], b = j[m], c = k[m];
            i[kept] = a, j[kept] = b, k[kept] = c;
            kept += test(a, b, c);
        }
        size = kept;
    }
};

struct Stages {
    const Singles s;
    const Rules rules;
    Sink &sink;
    Edges edges = {s, rules, 0, 0, {}, {}, 0};
    List pairs = {}, triples = {};

    template <int KIND> void settle_triples() {
        if (KIND != TRIPLE) triples.keep([&](int i, int j, int k) { return may_sum(s, rules, i, j, k); });
        const List &t = triples;
        for (int m = 0; m < t.size; m++)
            settle_triple(s, rules, KIND, t.i[m], t.j[m], t.k[m], judge_singles(s, rules, KIND, t.i[m], t.j[m], t.k[m]), sink);
        triples.size = 0;
    }

    template <int KIND> void add_thirds() {
        for (int m = 0; m < pairs.size; m++) {
            const int i = pairs.i[m], j = pairs.j[m];
            const int third = KIND == TRIPLE ? j + 1 : edges.at(j, KIND == ONE_DELAYED ? EARLY : DELAYED);
            const int last = KIND == TWO_DELAYED ? edges.at(j, DELAYED_END) : edges.of[KIND == TRIPLE ? END : DELAYED_END][i - edges.first];
            triples.add(triples.k, i, j, third, count_of(third, last));
            if (triples.size > LIST) settle_triples<KIND>();
        }
        settle_triples<KIND>();
    }

    template <bool PROMPT> void settle_pairs() {
        if (PROMPT) add_thirds<TRIPLE>(), add_thirds<ONE_DELAYED>();
        else add_thirds<TWO_DELAYED>();
        if (rules.prescale_bits >= 0) {
            pairs.keep([&](int i, int j, int) { return both_in_photopeak(s, rules, i, j); });
            for (int m = 0; m < pairs.size; m++) settle_pair(s, rules, PROMPT, pairs.i[m], pairs.j[m], sink);
        }
        pairs.size = 0;
    }

    template <bool PROMPT> void add_seconds(int begin, int end, bool has_bursts) {
        for (int i = begin; i < end; i++) {
            if (has_bursts && in_burst(s, rules, i)) continue;
            const int second = PROMPT ? i + 1 : edges.of[DELAYED][i - begin];
            pairs.add(pairs.j, i, 0, second, count_of(second, edges.of[PROMPT ? END : DELAYED_END][i - begin]));
            if (pairs.size > LIST) settle_pairs<PROMPT>();
        }
        settle_pairs<PROMPT>();
    }

    void sort_tile(int begin, int end) {
        edges.fill(begin, end);
        int most = 0, bursts = 0;
        for (int i = begin; i < end; i++) most = edges.of[END][i - begin] - i > most ? edges.of[END][i - begin] - i : most;
        const int doubtful = most > MOST_IN_WINDOW || begin + MOST_IN_WINDOW + 1 > end ? end : begin + MOST_IN_WINDOW + 1;
        for (int i = begin; i < doubtful; i++) bursts += in_burst(s, rules, i);
        sink.counts[IN_BURST] += bursts;
        add_seconds<true>(begin, end, bursts), add_seconds<false>(begin, end, bursts);
    }
};

}  // namespace

// Sorts the singles [begin, end) of n. `found` is (capacity, 4): the kind and three singles. `counts` gets
// COUNTS numbers, and then that of the rows, which may be more than there was room for.
extern "C" __attribute__((visibility("default"))) void trio_sort(
    const float *x, const float *y, const float *z, const float *energy_kev, const long long *time_ps, int *found,
    int *counts, int n, int begin, int end, int capacity, const Rules *given) {
    const Singles singles = {x, y, z, energy_kev, time_ps, n};
    const Rules rules = *given;
    Sink sink = {found, capacity, 0, {}};
#ifdef TRIO_SCALAR
    for (int i = begin; i < end; i++) sort_single(singles, rules, i, sink);
#else
    Stages stages = {singles, rules, sink};
    for (int i = begin; i < end; i += TILE) stages.sort_tile(i, end - i < TILE ? end : i + TILE);
#endif
    for (int k = 0; k < COUNTS; k++) counts[k] = sink.counts[k];
    counts[COUNTS] = sink.rows;
}
