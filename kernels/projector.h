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

// exp(-q / 2) - exp(-CUT / 2), and zero beyond the cut. It reaches zero smoothly, so that rounding
// at the rim changes nothing. The series is of the eighth root, about the middle of its range.
template <class F> TRIO_FN F gaussian(F q) {
    constexpr float MIDDLE = 0.68194075f, RIM = 0.00218749f;  // exp(-CUT / 32), exp(-CUT / 2)
    F u = CUT / 32 - q * (1.0f / 16);
    F e = MIDDLE + u * (MIDDLE + u * (MIDDLE / 2 + u * (MIDDLE / 6 + u * (MIDDLE / 24 + u * (MIDDLE / 120)))));
    e = e * e, e = e * e;
    return pick(q < CUT, greater(e * e - RIM, F(0.0f)), F(0.0f));
}

// The first voxel beyond `edge`, before its fraction is cut off.
template <class F> TRIO_FN F beyond(F edge, int size) { return lesser(greater(edge + 1.0f, F(0.0f)), F((float)size)); }

// How far the Gaussian reaches along the next axis, with `q` of the cut used up by the earlier ones.
template <class F> TRIO_FN F reach(F q, float sigma) { return sigma * root(greater(CUT - q, F(0.0f))); }

// Calls visit(index of the first voxel, weights) for each run of WIDTH voxels. `lane` is 0, 1, 2...
// The lanes first find the ends of WIDTH lines of voxels, and then go along each line.
template <int WIDTH, class F, class Visit> TRIO_FN void walk(const Footprint &g, Grid grid, F lane, Visit visit) {
    const float per_x = inv(g.sigma_x), per_y = inv(g.sigma_y), per_z = inv(g.sigma_z);
    const int z_end = (int)beyond(g.z + reach(0.0f, g.sigma_z), grid.nz);
    TRIO_ROLLED for (int z = (int)beyond(g.z - reach(0.0f, g.sigma_z), grid.nz); z < z_end; z++) {
        const float dz = z - g.z, qz = (dz * per_z) * (dz * per_z), mid_y = g.y + g.y_per_z * dz;
        const int y_end = (int)beyond(mid_y + reach(qz, g.sigma_y), grid.ny);
        TRIO_ROLLED for (int y = (int)beyond(mid_y - reach(qz, g.sigma_y), grid.ny); y < y_end; y += WIDTH) {
            const F sy = (lane + (y - mid_y)) * per_y, qy = qz + sy * sy, far = reach(qy, g.sigma_x);
            const F mid_x = (g.x + g.x_per_z * dz) + g.x_per_y * (lane + (y - g.y));
            float q[WIDTH], mid[WIDTH], begin[WIDTH], end[WIDTH];
            store(q, qy), store(mid, mid_x);
            store(begin, beyond(mid_x - far, grid.nx)), store(end, beyond(mid_x + far, grid.nx));
            const int lines = y_end - y < WIDTH ? y_end - y : WIDTH;
            TRIO_ROLLED for (int k = 0, line = (z * grid.ny + y) * grid.nx; k < lines; k++, line += grid.nx) {
                int x = (int)begin[k];
                if (x >= grid.nx) continue;
                const int x_end = (int)end[k];
                TRIO_ROLLED do {
                    const F place = lane + (float)x, sx = (place - mid[k]) * per_x;
                    visit(line + x, pick(place < (float)grid.nx, gaussian(q[k] + sx * sx), F(0.0f)));
                } while ((x += WIDTH) < x_end);
            }
        }
    }
}

// What MLEM back-projects for an event, given its forward projection.
TRIO_FN float em_weight(float forward) { return forward > 1e-30f ? inv(forward) : 0.0f; }

// FORWARD fills `values`, BACK spreads them, and EM fills them and spreads their reciprocals.
enum Pass { FORWARD, BACK, EM };

}  // namespace trio
