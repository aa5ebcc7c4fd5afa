// Elementary functions for any lane type, each good to about 1e-6.
#pragma once
#include "model.h"

namespace trio {

constexpr float PI = 3.14159265f;

// Of a positive number: its exponent, and the series of 2 artanh((m - 1) / (m + 1)) for the rest.
TRIO_MATH F logarithm(F a) {
    constexpr unsigned ROOT_HALF = 0x3f3504f3u, TWO_TO_23 = 0x4b000000u;
    auto shifted = bits_of(a) + (0x3f800000u - ROOT_HALF);
    F exponent = from_bits(shifted >> 23 | TWO_TO_23) - (8388608.0f + 127.0f);
    F m = from_bits((shifted & 0x7fffffu) + ROOT_HALF);
    F s = (m - 1.0f) * inv(m + 1.0f), s2 = s * s;
    return 0.69314718f * exponent + s * (2.0f + s2 * (2.0f / 3 + s2 * (2.0f / 5 + s2 * (2.0f / 7))));
}

// Of a number from -8 to 8: the series of a sixteenth of it, squared four times. Good to 1e-5 there.
TRIO_MATH F exponential(F a) {
    F x = a * (1.0f / 16);
    F y = 1.0f + x * (1.0f + x * (0.5f + x * (1.0f / 6 + x * (1.0f / 24 + x * (1.0f / 120 + x * (1.0f / 720 + x * (1.0f / 5040)))))));
    TRIO_UNROLL for (int k = 0; k < 4; k++) y = y * y;
    return y;
}

// The unit vector at 2 pi (turn - 1/2), for a turn from 0 to 1: the series of half that angle, doubled.
TRIO_MATH Vec2<F> on_circle(F turn) {
    F x = PI * (turn - 0.5f), x2 = x * x;
    F sine = x * (1.0f + x2 * (-1.0f / 6 + x2 * (1.0f / 120 + x2 * (-1.0f / 5040 + x2 * (1.0f / 362880 - x2 * 2.5052e-8f)))));
    F cosine = 1.0f + x2 * (-0.5f + x2 * (1.0f / 24 + x2 * (-1.0f / 720 + x2 * (1.0f / 40320 - x2 * 2.7557e-7f))));
    return {1.0f - 2.0f * sine * sine, 2.0f * sine * cosine};
}

// The angle of (x, y) from the x axis, in turns from 0 to 1.
TRIO_MATH F turn_of(F x, F y) {
    F small = lesser(magnitude(x), magnitude(y)), large = greater(magnitude(x), magnitude(y));
    auto steep = small > 0.41421356f * large;  // then measure from the diagonal, to keep the series short
    F a = pick(steep, small - large, small) * inv(pick(steep, small + large, large)), a2 = a * a;
    F angle = a * (1.0f + a2 * (-1.0f / 3 + a2 * (1.0f / 5 + a2 * (-1.0f / 7 + a2 * (1.0f / 9 - a2 * (1.0f / 11))))));
    F turn = angle * (0.5f / PI) + pick(steep, F(0.125f), F(0.0f));
    turn = pick(magnitude(y) > magnitude(x), 0.25f - turn, turn);
    turn = pick(x < 0.0f, 0.5f - turn, turn);
    return pick(y < 0.0f, 1.0f - turn, turn);
}

TRIO_MATH Vec3<F> isotropic(Vec2<F> random) {
    F z = 2.0f * random.x - 1.0f;
    Vec2<F> across = root(1.0f - z * z) * on_circle(random.y);
    return {across.x, across.y, z};
}

// `direction` bent by an angle of this cosine and sine, toward `side` in a frame across it.
TRIO_MATH Vec3<F> bent(Vec3<F> direction, F cosine, F sine, Vec2<F> side) {
    F x = direction.x, y = direction.y, sign = pick(direction.z < 0.0f, F(-1.0f), F(1.0f));
    F along = side.x * x + side.y * y, pull = along * inv(1.0f + sign * direction.z);
    Vec3<F> across = {side.x - pull * x, side.y - pull * y, -sign * along};  // `side`, turned as the z axis turns
    return cosine * direction + sine * across;
}

}  // namespace trio
