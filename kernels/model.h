// What every part shares: constants, status codes and small vectors.
// F is the lane type throughout. Include a lane header first.
#pragma once

#define EACH_HIT(i) TRIO_UNROLL for (int i = 0; i < 3; i++)

namespace trio {

constexpr float LIGHT_MM_PER_PS = 0.299792458f;
constexpr float TOTAL_KEV = 2 * 510.99895f;
constexpr float NEVER = 3e38f;  // the cost where the posterior is zero

// The same codes as trio_gpu.Status.
enum Status {
    OK, NOT_FINITE, NONPOSITIVE_ENERGY, COINCIDENT_HITS, COLLINEAR_HITS,
    ENERGY_LOOKS_LIKE_MEV, TIMES_TOO_COARSE, NO_SOLUTION, OUTSIDE_SCANNER, NOT_CONVERGED, SPURIOUS, ILL_CONDITIONED
};
enum Method { TRIO, TRECO, ERECO };

template <class F> struct Vec2 { F x, y; };
template <class F> struct Vec3 { F x, y, z; };
template <class F> struct Hit { Vec3<F> at; F time_ps, energy_kev; };

#define TRIO_MATH template <class F> TRIO_FN
TRIO_MATH Vec2<F> operator+(Vec2<F> a, Vec2<F> b) { return {a.x + b.x, a.y + b.y}; }
TRIO_MATH Vec2<F> operator-(Vec2<F> a, Vec2<F> b) { return {a.x - b.x, a.y - b.y}; }
TRIO_MATH Vec2<F> operator*(F k, Vec2<F> a) { return {k * a.x, k * a.y}; }
TRIO_MATH F dot(Vec2<F> a, Vec2<F> b) { return a.x * b.x + a.y * b.y; }
TRIO_MATH F cross(Vec2<F> a, Vec2<F> b) { return a.x * b.y - a.y * b.x; }

TRIO_MATH Vec3<F> operator+(Vec3<F> a, Vec3<F> b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
TRIO_MATH Vec3<F> operator-(Vec3<F> a, Vec3<F> b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
TRIO_MATH Vec3<F> operator*(F k, Vec3<F> a) { return {k * a.x, k * a.y, k * a.z}; }
TRIO_MATH F dot(Vec3<F> a, Vec3<F> b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
TRIO_MATH Vec3<F> cross(Vec3<F> a, Vec3<F> b) {
    return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x};
}

template <class M, class F> TRIO_FN Vec2<F> pick(M where, Vec2<F> a, Vec2<F> b) {
    return {pick(where, a.x, b.x), pick(where, a.y, b.y)};
}
template <class M, class F> TRIO_FN Vec3<F> pick(M where, Vec3<F> a, Vec3<F> b) {
    return {pick(where, a.x, b.x), pick(where, a.y, b.y), pick(where, a.z, b.z)};
}
template <class M, class F> TRIO_FN Hit<F> pick(M where, Hit<F> a, Hit<F> b) {
    return {pick(where, a.at, b.at), pick(where, a.time_ps, b.time_ps), pick(where, a.energy_kev, b.energy_kev)};
}
template <class M, class T> TRIO_FN void swap_where(M where, T &a, T &b) {
    T first = pick(where, b, a);
    b = pick(where, a, b), a = first;
}

template <class T> TRIO_FN T sum(const T (&a)[3]) { return a[0] + a[1] + a[2]; }
TRIO_MATH F least(const F (&a)[3]) { return lesser(a[0], lesser(a[1], a[2])); }
TRIO_MATH F clamp(F a, F low, F high) { return lesser(greater(a, low), high); }
TRIO_MATH F sum_of_squares(const F (&a)[3]) { return a[0] * a[0] + a[1] * a[1] + a[2] * a[2]; }
TRIO_FN constexpr int next(int i) { return (i + 1) % 3; }
TRIO_FN constexpr int last(int i) { return (i + 2) % 3; }

}  // namespace trio
