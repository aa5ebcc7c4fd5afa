// Counter-based random numbers: Threefry-2x32 with 13 rounds (Salmon et al., 2011).
// A draw depends only on the key, the item and the draw's number, so any thread can make any draw.
#pragma once
#include "model.h"

namespace trio {

struct Key { unsigned first, second; };

template <class U> TRIO_FN void threefry(U &a, U &b, Key key) {
    constexpr int ROUNDS = 13;
    const unsigned keys[3] = {key.first, key.second, 0x1BD11BDAu ^ key.first ^ key.second};
    const int turns[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    a += keys[0], b += keys[1];
    TRIO_UNROLL for (int round = 0; round < ROUNDS; round++) {
        a += b;
        b = (b << turns[round % 8] | b >> (32 - turns[round % 8])) ^ a;
        if (round % 4 == 3) {
            const unsigned count = round / 4 + 1;
            a += keys[count % 3], b += keys[(count + 1) % 3] + count;
        }
    }
}

// The draws of one item for each lane. U is the lanes' unsigned type.
template <class F, class U> struct Stream { U item; Key key; };

// Two numbers, uniform between 0 and 1 and never either.
template <class F, class U, class N> TRIO_FN Vec2<F> draw(const Stream<F, U> &stream, N number) {
    U a = stream.item, b = U{} + number;
    threefry(a, b, stream.key);
    constexpr unsigned ONE = 0x3f800000u;  // 23 random bits below it give a float from 1 to 2
    return {from_bits(a >> 9 | ONE) - 0.99999994f, from_bits(b >> 9 | ONE) - 0.99999994f};
}

}  // namespace trio
