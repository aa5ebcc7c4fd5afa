// One event's row of the system matrix: its own Gaussian, over just the voxels that it touches.
// A lane is a voxel along x. Volumes are (z, y, x) with x fastest. Include a lane header first.
#pragma once

namespace trio {

constexpr float CUT = 3.5f * 3.5f;  // the Gaussian ends at this squared Mahalanobis distance

struct Grid { int nx, ny, nz; };

// A Gaussian in voxel units, as p(z) p(y | z) p(x | y, z).
struct Footprint { float x, y, z, sigma_x, sigma_y, sigma_z, x_per_y, x_per_z, y_per_z; };

// `rows` is (9, n), so that neighbouring GPU threads read neighbouring addresses.
TRIO_FN Footprint footprint(const float *rows, long long n, long long i) {
    return {rows[i],         rows[n + i],     rows[2 * n + i], rows[3 * n + i], rows[4 * n + i],
            rows[5 * n + i], rows[6 * n + i], rows[7 * n + i], rows[8 * n + i]};
}

// exp(-q / 2) - exp(-CUT / 2) for q up to CUT. It reaches zero smoothly, so that rounding at the
// rim changes nothing. The series is of the eighth root, about the middle of its range.
template <class F> TRIO_FN F gaussian(F q) {
    constexpr float MIDDLE = 0.68194075f, RIM = 0.00218749f;  // exp(-CUT / 32), exp(-CUT / 2)
    F u = CUT / 32 - q * (1.0f / 16);
    F e = MIDDLE + u * (MIDDLE + u * (MIDDLE / 2 + u * (MIDDLE / 6 + u * (MIDDLE / 24 + u * (MIDDLE / 120)))));
    e = e * e, e = e * e;
    return greater(e * e - RIM, F(0.0f));
}

// The voxels within `reach` of `centre`, as [begin, end).
struct Span { int begin, end; };
TRIO_FN Span span(float centre, float reach, int size) {
    return {(int)lesser(greater(centre - reach + 1.0f, 0.0f), (float)size),
            (int)lesser(greater(centre + reach + 1.0f, 0.0f), (float)size)};
}

// Calls visit(index of the first voxel, weights) for each run of WIDTH voxels. `lane` is 0, 1, 2...
template <int WIDTH, class F, class Visit> TRIO_FN void walk(const Footprint &g, Grid grid, F lane, Visit visit) {
    const float per_x = inv(g.sigma_x), per_y = inv(g.sigma_y), per_z = inv(g.sigma_z);
    const Span zs = span(g.z, g.sigma_z * root(CUT), grid.nz);
    TRIO_ROLLED for (int z = zs.begin; z < zs.end; z++) {
        const float dz = z - g.z, qz = (dz * per_z) * (dz * per_z), mid_y = g.y + g.y_per_z * dz;
        const Span ys = span(mid_y, g.sigma_y * root(greater(CUT - qz, 0.0f)), grid.ny);
        TRIO_ROLLED for (int y = ys.begin; y < ys.end; y++) {
            const float sy = (y - mid_y) * per_y, qy = qz + sy * sy;
            const float mid_x = g.x + g.x_per_z * dz + g.x_per_y * (y - g.y);
            const Span xs = span(mid_x, g.sigma_x * root(greater(CUT - qy, 0.0f)), grid.nx);
            const int row = (z * grid.ny + y) * grid.nx;
            TRIO_ROLLED for (int x = xs.begin; x < xs.end; x += WIDTH) {
                F sx = (lane + (x - mid_x)) * per_x;
                visit(row + x, pick(lane < (float)(xs.end - x), gaussian(qy + sx * sx), F(0.0f)));
            }
        }
    }
}

// What MLEM back-projects for an event, given its forward projection.
TRIO_FN float em_weight(float forward) { return forward > 1e-30f ? inv(forward) : 0.0f; }

// FORWARD fills `values`, BACK spreads them, and EM fills them and spreads their reciprocals.
enum Pass { FORWARD, BACK, EM };

}  // namespace trio
