// The CPU driver of the transport: one SIMD lane per decay. Python gives it the threads.
#include "cpu_lanes.h"
#include "readout.h"
#include "transport.h"

using namespace trio;

// `places` is (3, n). Fills `lost_kev`, and returns the number of singles. There is room for MOST_CRYSTALS a decay.
extern "C" __attribute__((visibility("default"))) int trio_transport(
    const float *places, const float *tables, const float *map, int *numbers, float *values, float *lost_kev, int n,
    int kind, const Key *key, const World *given) {
    const World world = *given;
    int singles = 0;
    for (int first = 0; first < n; first += LANES) {
        const int filled = n - first < LANES ? n - first : LANES;
        float place[3][LANES], lost[LANES];
        unsigned items[LANES];
        for (int lane = 0; lane < LANES; lane++) {
            items[lane] = first + (lane < filled ? lane : 0);
            for (int axis = 0; axis < 3; axis++) place[axis][lane] = places[axis * n + items[lane]];
        }
        Stream<Lanes, Unsigneds> stream = {{}, *key};
        memcpy(&stream.item, items, sizeof items);

        Deposit crystals[LANES][MOST_CRYSTALS];
        int counts[LANES] = {};
        auto deposit = [&](auto where, Vec3<Lanes> at, Lanes energy_kev, Lanes time_ps, Lanes share) {
            const Crystal<Lanes> crystal = crystal_at(world, at);
            const Lanes all[7] = {crystal.around, crystal.along, crystal.block_around, crystal.block_along, energy_kev, time_ps, share};
            float of[7][LANES];
            memcpy(of, all, sizeof of);
            for (unsigned lanes = lane_bits(where); lanes; lanes &= lanes - 1) {
                const int k = __builtin_ctz(lanes);
                const Crystal<float> one = {of[0][k], of[1][k], of[2][k], of[3][k]};
                add_deposit(crystals[k], counts[k], deposit_in(world, one, of[4][k], of[5][k], of[6][k]));
            }
        };
        Ray<Lanes> rays[3];
        const Vec3<Lanes> at = {load(place[0]), load(place[1]), load(place[2])};
        store(lost, follow_decay(world, tables, map, kind, stream, at, rays, deposit));

        for (int lane = 0; lane < filled; lane++) {
            lost_kev[first + lane] = lost[lane];
            read_out(crystals[lane], counts[lane], [&](const Deposit &single) {
                write_single(numbers, values, MOST_CRYSTALS * n, singles++, first + lane, single);
            });
        }
    }
    return singles;
}
