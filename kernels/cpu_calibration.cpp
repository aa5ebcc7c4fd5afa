// What trio_gpu/coincidences/calibration.py does to singles with crystal ids, a tile at a time. It has no GPU twin, since
// the host checks and orders the singles before a card sees them.
#include "cpu_lanes.h"

using namespace trio;

namespace {

constexpr int CURVE_KEV = 2048;  // entries of a curve's table
constexpr int TILE = 256;        // singles. A large scanner's table outgrows the cache, so it is fetched a tile ahead
constexpr int MOST_MOVED = 64;   // places; the caller mends any greater disorder

enum Field { CENTRE = 0, GAIN = 3, OFFSET_PS = 4, RECORD = 5 };  // of a crystal in the table

template <class F> TRIO_FN F value_at(const float *curve, F energy_kev) {
    const auto is_sound = (energy_kev > 0.0f) & (energy_kev < 2147483648.0f);
    return look_up(curve, whole(pick(is_sound, lesser(energy_kev, F(CURVE_KEV - 1.0f)), F(0.0f))));
}

// Rounded as NumPy rounds it, which `inv` is not.
TRIO_FN float over(float a, float b) { return a / b; }
#ifndef TRIO_SCALAR
TRIO_FN Lanes over(Lanes a, Lanes b) { return a.v / b.v; }
#endif

struct Recorded { const int *crystal; const long long *time_ps; const float *energy_kev; const int *tag; };

struct Calibration {
    Recorded recorded;
    const float *table, *curves;
    float *x, *y, *z, *energy_kev;
    long long *time_ps;
    int *tag;
    float offset_ps[TILE], walk_ps[TILE];

    // A single for each lane of F, from `i` on.
    template <class F> void place(int i) {
        F charge_kev, centre[3];
        decltype(whole(charge_kev)) crystal;
        memcpy(&crystal, recorded.crystal + i, sizeof crystal);
        memcpy((void *)&charge_kev, recorded.energy_kev + i, sizeof charge_kev);
        const auto record = crystal * (int)RECORD;
        look_up_three(table + CENTRE, record, centre[0], centre[1], centre[2]);
        store(x + i, centre[0]), store(y + i, centre[1]), store(z + i, centre[2]);
        const F read_kev = over(charge_kev, look_up(table + GAIN, record)), true_kev = read_kev * value_at(curves, read_kev);
        store(energy_kev + i, true_kev);
        store(offset_ps + i % TILE, look_up(table + OFFSET_PS, record));
        store(walk_ps + i % TILE, value_at(curves + CURVE_KEV, true_kev));
    }

    void correct(int first, int end) {
        int i = first;
        for (; i + LANES <= end; i += LANES) place<Lanes>(i);
        for (; i < end; i++) place<float>(i);
        for (int k = 0; k < end - first; k++)
            time_ps[first + k] = recorded.time_ps[first + k] - llrint((double)offset_ps[k] + walk_ps[k]);
        memcpy(tag + first, recorded.tag + first, (end - first) * sizeof(int));
    }

    void fetch_early(int i) const {
        const float *record = table + recorded.crystal[i] * (int)RECORD;
        __builtin_prefetch(record, 0, 2), __builtin_prefetch(record + RECORD - 1, 0, 2);
    }

    template <class T> static void swap_back(T *column, int k) {
        const T later = column[k];
        column[k] = column[k - 1], column[k - 1] = later;
    }

    void move_back(int i) {
        int k = i;
        do {
            swap_back(x, k), swap_back(y, k), swap_back(z, k);
            swap_back(energy_kev, k), swap_back(time_ps, k), swap_back(tag, k);
        } while (--k > 0 && k > i - MOST_MOVED && time_ps[k - 1] > time_ps[k]);
    }

    // Which singles are early is a matter of chance, so they are listed without a branch.
    void order(int first, int end, int n) {
        int early[TILE], count = 0;
        long long latest_ps = time_ps[first ? first - 1 : 0];
        for (int i = first; i < end; i++) {
            if (i + TILE < n) fetch_early(i + TILE);
            early[count] = i, count += time_ps[i] < latest_ps;
            latest_ps = time_ps[i] < latest_ps ? latest_ps : time_ps[i];
        }
        for (int k = 0; k < count; k++) move_back(early[k]);
    }
};

}  // namespace

// `curves` is (2, CURVE_KEV): the true energy over the recorded one, and the time walk. The results are `values`, which
// is (4, n) for x, y, z and energy, `times`, and `carried`, each one's entry of `tags`. The offsets leave the
// singles slightly out of order, so each is moved back to its place.
extern "C" __attribute__((visibility("default"))) void trio_calibrate(
    const int *crystal, const long long *time_ps, const float *energy_kev, const float *table, const float *curves,
    const int *tags, float *values, long long *times, int *carried, int n) {
    float *x = values, *y = x + n, *z = y + n;
    Calibration calibration = {{crystal, time_ps, energy_kev, tags}, table, curves, x, y, z, z + n, times, carried, {}, {}};
    for (int first = 0; first < n; first += TILE) {
        const int end = n - first < TILE ? n : first + TILE;
        calibration.correct(first, end);
        calibration.order(first, end, n);
    }
}
