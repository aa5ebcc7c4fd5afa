// One event's row of the system matrix: its own Gaussian, over just the voxels that it touches.
// Volumes are (z, y, x) with x fastest. Include a lane header first.
#pragma once

namespace trio {

constexpr float CUT = 3.5f * 3.5f;  // the Gaussian ends at this squared Mahalanobis distance

struct Grid { int nx, ny, nz; };

// A Gaussian in voxel units, as p(z) p(y | z) p(x | y, z), and what scatter and accidentals add to its sum.
struct Footprint { float x, y, z, sigma_x, sigma_y, sigma_z, x_per_y, x_per_z, y_per_z, background; };

// `rows` is (10, n).
TRIO_FN Footprint footprint(const float *rows, long long n, long long i) {
    return {rows[i],         rows[n + i],     rows[2 * n + i], rows[3 * n + i], rows[4 * n + i],
            rows[5 * n + i], rows[6 * n + i], rows[7 * n + i], rows[8 * n + i], rows[9 * n + i]};
}

// exp(-q / 2) - exp(-CUT / 2), for a q within the cut. It reaches zero smoothly, so that rounding
// at the rim changes nothing. The polynomial is the minimax one of the eighth root, and leaves an error of 3e-5.
template <class F> TRIO_FN F gaussian(F q) {
    constexpr float RIM = 0.00218749f;  // exp(-CUT / 2)
    F e = 0.999995742f + q * (-6.24844852e-2f + q * (1.94359118e-3f + q * (-3.85579226e-5f + q * 4.30926253e-7f)));
    e = e * e, e = e * e;
    return greater(e * e - RIM, F(0.0f));
}

// The first voxel beyond `edge`, before its fraction is cut off.
template <class F> TRIO_FN F beyond(F edge, int size) { return lesser(greater(edge + 1.0f, F(0.0f)), F((float)size)); }

// How far the Gaussian reaches along the next axis, with `q` of the cut used up by the earlier ones.
template <class F> TRIO_FN F reach(F q, float sigma) { return sigma * root(greater(CUT - q, F(0.0f))); }

// The voxels in reach along one axis, the Gaussian's middle there, and how much of the cut is used up.
template <class F> struct Stretch { F begin, end, middle, q; };

template <class F> TRIO_FN Stretch<F> stretch(F middle, F q, float sigma, int size) {
    const F far = reach(q, sigma);
    return {beyond(middle - far, size), beyond(middle + far, size), middle, q};
}

template <class F> TRIO_FN Stretch<F> lines_in(const Footprint &g, Grid grid, F z) {
    const F sz = (z - g.z) * inv(g.sigma_z);
    return stretch<F>(g.y + g.y_per_z * (z - g.z), sz * sz, g.sigma_y, grid.ny);
}

template <class F> TRIO_FN Stretch<F> voxels_in(const Footprint &g, Grid grid, F z, Stretch<F> lines, F y) {
    const F sy = (y - lines.middle) * inv(g.sigma_y);
    return stretch<F>((g.x + g.x_per_z * (z - g.z)) + g.x_per_y * (y - g.y), lines.q + sy * sy, g.sigma_x, grid.nx);
}

// For a warp: calls visit(voxel, weight) for one lane's share. The 32 lanes take four lines, eight to a line.
template <class Visit> TRIO_FN void walk_as_lane(const Footprint &g, Grid grid, int lane, Visit visit) {
    const Stretch<float> planes = stretch(g.z, 0.0f, g.sigma_z, grid.nz);
    TRIO_ROLLED for (int z = (int)planes.begin; z < (int)planes.end; z++) {
        const Stretch<float> lines = lines_in(g, grid, (float)z);
        TRIO_ROLLED for (int y = (int)lines.begin + lane / 8; y < (int)lines.end; y += 4) {
            const Stretch<float> voxels = voxels_in(g, grid, (float)z, lines, (float)y);
            const int line = (z * grid.ny + y) * grid.nx;
            TRIO_ROLLED for (int x = (int)voxels.begin + lane % 8; x < (int)voxels.end; x += 8) {
                const float sx = ((float)x - voxels.middle) * inv(g.sigma_x);
                visit(line + x, gaussian(voxels.q + sx * sx));
            }
        }
    }
}

// What MLEM back-projects for an event, given what the image and the background expect of it.
TRIO_FN float em_weight(float expected) { return expected > 1e-30f ? inv(expected) : 0.0f; }

// FORWARD fills `values`, BACK spreads them, and EM spreads the reciprocal of each expectation.
enum Pass { FORWARD, BACK, EM };

}  // namespace trio
