// The CUDA driver of the transport: one thread per decay. Singles come out in no fixed order.
#include "lane_scalar.h"
#include "readout.h"
#include "transport.h"

// `places` is (3, n). `singles` counts the rows written, for which there is room for MOST_CRYSTALS a decay.
extern "C" __global__ void __launch_bounds__(128, 8) transport(
    const float *places, const float *tables, const float *map, int *numbers, float *values, float *lost_kev,
    int *singles, int n, int kind, trio::Key key, trio::World world) {
    using namespace trio;
    struct Room { Deposit crystals[MOST_CRYSTALS]; Ray<float> rays[3]; float odd; };  // an odd size spreads over the banks
    __shared__ Room rooms[128];
    const int i = blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= n) return;
    Room &room = rooms[threadIdx.x];
    int count = 0;
    auto deposit = [&](bool, Vec3<float> at, float energy_kev, float time_ps, float share) {
        add_deposit(room.crystals, count, deposit_in(world, crystal_at(world, at), energy_kev, time_ps, share));
    };
    const Stream<float, unsigned> stream = {(unsigned)i, key};
    const Vec3<float> at = {places[i], places[n + i], places[2 * n + i]};
    lost_kev[i] = follow_decay(world, tables, map, kind, stream, at, room.rays, deposit);
    read_out(room.crystals, count, [&](const Deposit &single) {
        write_single(numbers, values, MOST_CRYSTALS * n, atomicAdd(singles, 1), i, single);
    });
}
