// One decay's deposits, summed by crystal and then by block. This part has no lanes.
#pragma once
#include "world.h"

namespace trio {

constexpr int MOST_CRYSTALS = 12;  // of one decay; a further deposit joins the last crystal

// `share` is the part of its photon's first energy. Shares sum to one in a block that took one photon whole.
struct Deposit { int crystal, block; float energy_kev, time_ps, share; };

TRIO_FN void absorb(Deposit &sum, const Deposit &more) {
    sum.energy_kev += more.energy_kev, sum.share += more.share;
    sum.time_ps = lesser(sum.time_ps, more.time_ps);
}

TRIO_FN void add_deposit(Deposit *crystals, int &count, const Deposit &deposit) {
    int k = 0;
    TRIO_ROLLED while (k < count && k < MOST_CRYSTALS - 1 && crystals[k].crystal != deposit.crystal) k++;
    if (k < count) absorb(crystals[k], deposit);
    else crystals[count++] = deposit;
}

// How many singles `read_out` will give.
TRIO_FN int count_blocks(const Deposit *crystals, int count) {
    int blocks = 0;
    TRIO_ROLLED for (int k = 0; k < count; k++) {
        int first_in_block = 0;
        TRIO_ROLLED while (crystals[first_in_block].block != crystals[k].block) first_in_block++;
        blocks += first_in_block == k;
    }
    return blocks;
}

// Calls emit(single) for each block: its summed energy and earliest time, at the crystal that got the most.
template <class Emit> TRIO_FN void read_out(Deposit *crystals, int count, Emit emit) {
    TRIO_ROLLED while (count) {
        Deposit single = crystals[--count];
        float most_kev = single.energy_kev;
        TRIO_ROLLED for (int k = count - 1; k >= 0; k--) {
            if (crystals[k].block != single.block) continue;
            if (crystals[k].energy_kev > most_kev) most_kev = crystals[k].energy_kev, single.crystal = crystals[k].crystal;
            absorb(single, crystals[k]);
            crystals[k] = crystals[--count];
        }
        emit(single);
    }
}

// `numbers` is (3, capacity): decay, crystal, and whether it is clean. `values` is (2, capacity): energy and time.
TRIO_FN void write_single(int *numbers, float *values, int capacity, int row, int decay, const Deposit &single) {
    numbers[row] = decay, numbers[capacity + row] = single.crystal;
    numbers[2 * capacity + row] = magnitude(single.share - 1.0f) < 2e-5f;
    values[row] = single.energy_kev, values[capacity + row] = single.time_ps;
}

}  // namespace trio
