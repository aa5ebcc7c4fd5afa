// The CPU driver of the transport: one SIMD lane per photon. Python gives it the threads.
//
// Photons live for very different numbers of steps. So they wait on a stack, and each step takes a full set of lanes
// from its top and puts back those that live on.
#include "cpu_lanes.h"
#include "readout.h"
#include "transport.h"

using namespace trio;

namespace {

constexpr int TILE = 256;     // decays whose deposits are held at a time
constexpr int STACK = 1024;   // photons; it seldom holds more than five sets of lanes
constexpr int FIELDS = sizeof(Photon<float>) / sizeof(float);

template <class T, class V> void spread(T (&to)[LANES], const V &from) { memcpy(to, &from, sizeof to); }

// `packed`, for LANES words of any type.
void pack_words(unsigned bits, const void *from, void *to) {
    Lanes words;
    memcpy((void *)&words, from, sizeof words);
    words = packed(bits, words);
    memcpy(to, &words, sizeof words);
}

struct Tile {
    Deposit crystals[TILE][MOST_CRYSTALS];
    int counts[TILE];
    float lost_kev[TILE];
    float stack[FIELDS][STACK];
    int owners[STACK], waiting;
    unsigned items[STACK];
    int decay[LANES];      // of each lane, within the tile
    unsigned item[LANES];  // which keys that decay's random numbers
    unsigned filled;       // the lanes that are in use, as bits

    template <class M, class Visit> void each(M where, Visit visit) {
        for (unsigned lanes = lane_bits(where) & filled; lanes; lanes &= lanes - 1) visit(__builtin_ctz(lanes));
    }

    template <class M> void deposit(M where, const Site<Lanes> &site, Lanes energy_kev, Lanes time_ps, Lanes share) {
        int crystal[LANES], block[LANES];
        float energy[LANES], time[LANES], part[LANES];
        spread(crystal, site.crystal), spread(block, site.block);
        spread(energy, energy_kev), spread(time, time_ps), spread(part, share);
        each(where, [&](int k) { add_deposit(crystals[decay[k]], counts[decay[k]], {crystal[k], block[k], energy[k], time[k], part[k]}); });
    }

    void lose(Lanes energy_kev) {
        float energy[LANES];
        spread(energy, energy_kev);
        each(energy_kev > 0.0f, [&](int k) { lost_kev[decay[k]] += energy[k]; });
    }

    template <class M> void radiate(M where, const Photon<Lanes> &photon) {
        if (waiting + 2 * LANES > STACK) return lose(pick(where, photon.energy_kev, Lanes(0.0f)));
        push(where, photon);
    }

    template <class M> void push(M where, const Photon<Lanes> &photon) {
        Lanes fields[FIELDS];
        memcpy((void *)fields, &photon, sizeof fields);
        const unsigned bits = lane_bits(where) & filled;
        TRIO_UNROLL for (int field = 0; field < FIELDS; field++) store(stack[field] + waiting, packed(bits, fields[field]));
        pack_words(bits, decay, owners + waiting);
        pack_words(bits, item, items + waiting);
        waiting += __builtin_popcount(bits);
    }

    // Lanes that find no photon get an old one, whose results go nowhere.
    Photon<Lanes> pop() {
        const int count = waiting < LANES ? waiting : LANES;
        waiting -= count, filled = first_lanes(count);
        Lanes fields[FIELDS];
        TRIO_UNROLL for (int field = 0; field < FIELDS; field++) fields[field] = load(stack[field] + waiting);
        memcpy(decay, owners + waiting, sizeof decay);
        memcpy(item, items + waiting, sizeof item);
        Photon<Lanes> photon;
        memcpy((void *)&photon, fields, sizeof photon);
        return photon;
    }

    Stream<Lanes, Unsigneds> stream(Key key) const {
        Unsigneds of_lanes;
        memcpy(&of_lanes, item, sizeof of_lanes);
        return {of_lanes, key};
    }
};

// Puts the photons of the tile's decays from `first` on onto the stack.
void begin_decays(Tile &tile, const Scene &scene, int kind, Key key, const float *places, const unsigned *items, int n,
                  int start, int first, int count) {
    tile.filled = first_lanes(count);
    for (int lane = 0; lane < LANES; lane++) {
        tile.decay[lane] = first + (lane < count ? lane : 0);
        tile.item[lane] = items[start + tile.decay[lane]];
    }
    auto given = [&](int row) {
        float values[LANES];
        for (int lane = 0; lane < LANES; lane++) values[lane] = places[(long long)row * n + start + tile.decay[lane]];
        return load(values);
    };
    Ray<Lanes> rays[3];
    emit(scene, kind, tile.stream(key), given, rays, tile);
    const Vec3<Lanes> at = {given(0), given(1), given(2)};
    for (int number = 0; number < photons_of(kind); number++)
        tile.push(rays[number].energy_kev > 0.0f, emitted(at, rays[number], number, kind != LUTETIUM));
}

}  // namespace

// `places` is (3, n); for a GIVEN_PHOTON it is (7, n), with the direction and the energy. A decay's random numbers
// depend only on the key and on its word in `items`. Fills `lost_kev`, and returns the number of singles. There is room
// for MOST_CRYSTALS a decay.
extern "C" __attribute__((visibility("default"))) int trio_transport(
    const float *places, const unsigned *items, const float *tables, const float *geometry, const float *map,
    int *numbers, float *values, float *lost_kev, int n, int kind, const Key *key, const World *given) {
    const World world = *given;
    const Scene scene = {world, tables, geometry, map};
    Tile tile = {};
    int singles = 0;
    for (int start = 0; start < n; start += TILE) {
        const int decays = n - start < TILE ? n - start : TILE;
        for (int k = 0; k < decays; k++) tile.counts[k] = 0, tile.lost_kev[k] = 0;
        for (int begun = 0; begun < decays || tile.waiting;) {
            if (begun < decays && tile.waiting < LANES) {
                const int count = decays - begun < LANES ? decays - begun : LANES;
                begin_decays(tile, scene, kind, *key, places, items, n, start, begun, count);
                begun += count;
                continue;
            }
            Photon<Lanes> photon = tile.pop();
            step_photon(scene, tile.stream(*key), photon, tile);
            tile.push(photon.energy_kev > 0.0f, photon);
        }
        for (int k = 0; k < decays; k++) {
            lost_kev[start + k] = tile.lost_kev[k];
            read_out(tile.crystals[k], tile.counts[k], [&](const Deposit &single) {
                write_single(numbers, values, MOST_CRYSTALS * n, singles++, start + k, single);
            });
        }
    }
    return singles;
}
