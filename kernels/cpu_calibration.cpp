// What trio_gpu/coincidences/calibration.py does to singles with crystal ids, in one pass. It has no GPU twin, since
// the host checks and orders the singles before a card sees them.
#include <math.h>

namespace {

constexpr int CURVE_KEV = 2048;  // entries of a curve's table
constexpr int AHEAD = 16;        // singles, whose crystals are fetched early
constexpr int MOST_MOVED = 64;   // places; the caller mends any greater disorder

struct Crystal { float x, y, z, gain, offset_ps; };

float value_at(const float *curve, float energy_kev) {
    return curve[energy_kev > 0.0f && energy_kev < 2147483648.0f ? (energy_kev < CURVE_KEV ? (int)energy_kev : CURVE_KEV - 1) : 0];
}

}  // namespace

// `curves` is (2, CURVE_KEV): the true energy over the recorded one, and the time walk. The results are `values`, which
// is (4, n) for x, y, z and energy, `times`, and `carried`, each one's entry of `tags`. The offsets leave the
// singles slightly out of order, so each is moved back to its place.
extern "C" __attribute__((visibility("default"))) void trio_calibrate(
    const int *crystal, const long long *time_ps, const float *energy_kev, const Crystal *table, const float *curves,
    const int *tags, float *values, long long *times, int *carried, int n) {
    float *x = values, *y = x + n, *z = y + n, *energies = z + n;
    for (int i = 0; i < n; i++) {
        if (i + AHEAD < n) __builtin_prefetch(table + crystal[i + AHEAD]);
        const Crystal its = table[crystal[i]];
        const float recorded_kev = energy_kev[i] / its.gain, true_kev = recorded_kev * value_at(curves, recorded_kev);
        const long long time = time_ps[i] - (long long)rint((double)its.offset_ps + value_at(curves + CURVE_KEV, true_kev));
        int k = i;
        for (; k > 0 && times[k - 1] > time && k > i - MOST_MOVED; k--) {
            x[k] = x[k - 1], y[k] = y[k - 1], z[k] = z[k - 1], energies[k] = energies[k - 1];
            times[k] = times[k - 1], carried[k] = carried[k - 1];
        }
        x[k] = its.x, y[k] = its.y, z[k] = its.z, energies[k] = true_kev, times[k] = time, carried[k] = tags[i];
    }
}
