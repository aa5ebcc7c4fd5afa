// The CUDA driver of the transport: one thread per decay. `transport` leaves each decay's deposits in slots of its own.
// The host adds up how many singles they make, and `write_singles` then writes those in the order of their decays.
#include "lane_scalar.h"
#include "readout.h"
#include "transport.h"

namespace trio {

// A thread's share of the shared memory. Its odd size spreads the threads over the banks.
struct Room {
    Ray<float> rays[3];
    Vec3<float> decay_mm;
    Photon<float> waiting;
    float lost_kev;
    int first, count;  // of its deposits
};
static_assert(sizeof(Room) / 4 % 2, "pad it to an odd number of floats");

struct RoomSink {
    Room &room;
    Deposit *deposits;

    __device__ Deposit *crystals() const { return deposits + *(volatile int *)&room.first; }  // it needs no register meanwhile
    __device__ void deposit(bool is_there, const Site<float> &site, float energy_kev, float time_ps, float share) {
        if (is_there) add_deposit(crystals(), room.count, {site.crystal, site.block, energy_kev, time_ps, share});
    }
    __device__ void lose(float energy_kev) { park(room.lost_kev, fetch(room.lost_kev) + energy_kev); }
    __device__ void radiate(bool, const Photon<float> &photon) { park(room.waiting, photon); }
};

}  // namespace trio

// The inputs are those of trio_transport. `deposits` is room for MOST_CRYSTALS a decay; in shared memory they would leave
// a multiprocessor only four warps. `tally` is (3, n): each decay's lost energy in keV, its deposits, and its singles.
extern "C" __global__ void __launch_bounds__(128, 8) transport(
    const float *places, const unsigned *items, const float *tables, const float *geometry, const float *map,
    float *deposits, float *tally, int n, int kind, trio::Key key, trio::World world) {
    using namespace trio;
    __shared__ Room rooms[128];
    const int i = blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= n) return;
    Room &room = rooms[threadIdx.x];
    RoomSink sink = {room, (Deposit *)deposits};
    room.lost_kev = 0.0f, room.first = i * MOST_CRYSTALS, room.count = 0;
    const Scene scene = {world, tables, geometry, map};
    const Stream<float, unsigned> stream = {items[i], key};
    auto given = [&](int row) { return places[row * n + i]; };
    park(room.decay_mm, Vec3<float>{given(0), given(1), given(2)});
    emit(scene, kind, stream, given, room.rays, sink);

    TRIO_ROLLED for (int number = 0; number < photons_of(kind); number++) {
        Photon<float> photon = emitted<float>(fetch(room.decay_mm), fetch(room.rays[number]), number, kind != LUTETIUM);
        park(room.waiting.energy_kev, 0.0f);
        TRIO_ROLLED while (photon.energy_kev > 0.0f) {
            step_photon(scene, stream, photon, sink);
            // A radiated photon is followed first, while its parent waits in its place.
            if (fetch(room.waiting.energy_kev) > 0.0f && (!is_radiated(photon) || photon.energy_kev == 0.0f)) {
                const Photon<float> other = fetch(room.waiting);
                park(room.waiting, photon), photon = other;
            }
        }
    }
    tally[i] = fetch(room.lost_kev);
    tally[n + i] = (float)room.count;
    tally[2 * n + i] = (float)count_blocks(sink.crystals(), room.count);
}

// `first_row` has each decay's first single. `columns` is (5, singles): the three of whole numbers that `write_single`
// fills, and then its two of floats.
extern "C" __global__ void __launch_bounds__(128, 8) write_singles(
    float *deposits, const float *tally, const int *first_row, int *columns, int n, int singles) {
    using namespace trio;
    const int i = blockIdx.x * blockDim.x + threadIdx.x;
    if (i >= n) return;
    int row = first_row[i];
    read_out((Deposit *)deposits + i * MOST_CRYSTALS, (int)tally[n + i], [&](const Deposit &single) {
        write_single(columns, (float *)(columns + 3 * singles), singles, row++, i, single);
    });
}
