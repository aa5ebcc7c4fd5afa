// Where the crystals are: a gapless ring, or a table's flat arrays, which a lattice of cells finds.
// trio_gpu/values/geometry/lookup.py makes a table's look-up, and does the same search for NumPy.
#pragma once
#include "functions.h"

namespace trio {

// The same layout as DETECTOR in trio_gpu/backends/detector.py.
struct Detector {
    float centre_mm[3], inner_radius_mm, outer_radius_mm, half_length_mm;  // a hollow cylinder that holds the crystals
    float crystals_per_ring, rings, block_around, block_along;             // of a ring
    float half_crystal_mm[3];  // depth, width and height, if all crystals are alike with their height along z; else 0
    float low_mm[3], cells_per_mm[3];
    int cells[3];  // along x, y and z; 0 for a ring
    int entries, records, rulers, slots, blocks, clearance, array_of_cell;  // where each starts in `geometry`
};

// An array's record. Fields of three numbers are in the order depth, width, height.
enum Field { AXES = 0, MIDDLE = 9, HALF = 12, CRYSTAL_HALF = 15, GAP = 18, RULER_START = 21, MARKS_PER_MM = 23,
             FIRST_SLOT = 25, COLUMNS = 26, RECORD = 28 };

template <class F> using Whole = decltype(whole(F(0.0f)));

template <class F> struct Array {
    const float *records;
    Whole<F> start;
};

TRIO_MATH Array<F> array_numbered(const Detector &detector, const float *geometry, F number) {
    return {geometry + detector.records, whole(number) * (int)RECORD};
}
TRIO_MATH F field(const Array<F> &array, int which) { return look_up(array.records + which, array.start); }
TRIO_MATH Vec3<F> three_fields(const Array<F> &array, int first) {
    return {field(array, first), field(array, first + 1), field(array, first + 2)};
}
TRIO_MATH F along_axis(const Array<F> &array, int axis, Vec3<F> vector) {
    return dot(three_fields(array, AXES + 3 * axis), vector);
}

// The nearest cell.
TRIO_MATH Whole<F> cell_at(const Detector &detector, Vec3<F> at) {
    const F place[3] = {at.x, at.y, at.z};
    Whole<F> cell = whole(F(0.0f));
    TRIO_UNROLL for (int axis = 0; axis < 3; axis++) {
        const F index = (place[axis] - detector.low_mm[axis]) * detector.cells_per_mm[axis];
        cell = cell * detector.cells[axis] + whole(clamp(index, F(0.0f), F(detector.cells[axis] - 1.0f)));
    }
    return cell;
}

// The nearest column (axis 1) or row (axis 2) of an array. Turns `place` into the offset from that line.
TRIO_MATH F nearest_line(const float *rulers, const Array<F> &array, int axis, F &place) {
    const F half = field(array, HALF + axis);
    const F marks = (clamp(place, -half, half) + half) * field(array, MARKS_PER_MM + axis - 1);
    const auto mark = (whole(field(array, RULER_START + axis - 1)) + whole(marks)) * 3;
    const F here = look_up(rulers + 1, mark), next = look_up(rulers + 2, mark);
    const auto further = (2.0f * place > here + next) & (next > here);
    place = place - pick(further, next, here);
    return look_up(rulers, mark) + pick(further, F(1.0f), F(0.0f));
}

// What lies at a point. Outside every array, `beyond_mm` is NEVER.
template <class F> struct Site {
    Whole<F> crystal, block;
    F beyond_mm;        // how far outside that crystal the point is; negative within it
    Vec3<F> offset_mm;  // from the crystal's centre, along its depth, width and height
    F array;
};

template <class F, class M> TRIO_FN Site<F> site_in_table(const Detector &detector, const float *geometry, Vec3<F> at, M wanted) {
    const auto cell = cell_at(detector, at);
    F entry = look_up(geometry, cell), end = look_up(geometry + 1, cell), crystal = 0.0f;
    Site<F> site = {cell, cell, NEVER, {0.0f, 0.0f, 0.0f}, 0.0f};
    TRIO_ROLLED for (wanted = wanted & (entry < end); any(wanted); wanted = wanted & (entry < end) & (site.beyond_mm > 0.0f)) {
        const F number = look_up(geometry + detector.entries, whole(entry));
        const Array<F> array = array_numbered(detector, geometry, number);
        entry = pick(wanted, entry + 1.0f, entry);
        F local[3];
        M within = wanted;
        TRIO_UNROLL for (int axis = 0; axis < 3; axis++) {
            local[axis] = along_axis(array, axis, at) - field(array, MIDDLE + axis);
            within = within & (magnitude(local[axis]) < field(array, HALF + axis));
        }
        if (!any(within)) continue;
        const F column = nearest_line(geometry + detector.rulers, array, 1, local[1]);
        const F row = nearest_line(geometry + detector.rulers, array, 2, local[2]);
        const F nearest = look_up(geometry + detector.slots, whole(field(array, FIRST_SLOT) + row * field(array, COLUMNS) + column));
        F beyond = -NEVER;
        TRIO_UNROLL for (int axis = 0; axis < 3; axis++) beyond = greater(beyond, magnitude(local[axis]) - field(array, CRYSTAL_HALF + axis));
        const M better = within & (nearest > -1.0f) & (beyond < site.beyond_mm);
        crystal = pick(better, nearest, crystal), site.array = pick(better, number, site.array);
        site.beyond_mm = pick(better, beyond, site.beyond_mm);
        site.offset_mm = pick(better, Vec3<F>{local[0], local[1], local[2]}, site.offset_mm);
    }
    site.crystal = whole(crystal);
    site.block = whole(look_up(geometry + detector.blocks, site.crystal));
    return site;
}

TRIO_FN float middle_radius_mm(const Detector &ring) { return 0.5f * (ring.inner_radius_mm + ring.outer_radius_mm); }

TRIO_MATH Vec3<F> half_crystal(const Detector &detector) {
    return {detector.half_crystal_mm[0], detector.half_crystal_mm[1], detector.half_crystal_mm[2]};
}

TRIO_MATH Site<F> site_in_ring(const Detector &ring, Vec3<F> at) {
    const Vec3<F> half = half_crystal<F>(ring);
    const F turn = turn_of(at.x, at.y) * ring.crystals_per_ring, rise = (at.z + ring.half_length_mm) * (0.5f * inv(half.z));
    const F around = rounded_down(clamp(turn, F(0.0f), F(ring.crystals_per_ring - 1)));
    const F along = rounded_down(clamp(rise, F(0.0f), F(ring.rings - 1)));
    const Vec3<F> offset = {root(at.x * at.x + at.y * at.y) - middle_radius_mm(ring), (2.0f * (turn - around) - 1.0f) * half.y,
                            (2.0f * (rise - along) - 1.0f) * half.z};
    const auto inside = (magnitude(offset.x) < half.x) & (magnitude(at.z) < ring.half_length_mm);
    const int per_ring = (int)ring.crystals_per_ring;
    const auto block = whole((along + 0.5f) * inv(ring.block_along)) * per_ring + whole((around + 0.5f) * inv(ring.block_around));
    return {whole(along) * per_ring + whole(around), block, pick(inside, F(-1.0f), F(NEVER)), offset, 0.0f};
}

template <class F, class M> TRIO_FN Site<F> site_at(const Detector &detector, const float *geometry, Vec3<F> at, M wanted) {
    return detector.cells[0] ? site_in_table(detector, geometry, at, wanted) : site_in_ring(detector, at);
}

// A distance within which there is no crystal.
TRIO_MATH F clearance_mm(const Detector &detector, const float *geometry, Vec3<F> at) {
    return detector.cells[0] ? F(look_up(geometry + detector.clearance, cell_at(detector, at))) : F(0.0f);
}

// Along a straight line from within a crystal: the way to its surface, and on across the gap to the next one.
template <class F> struct WayOut { F to_surface_mm, across_gap_mm; };

TRIO_MATH WayOut<F> way_out(const Detector &detector, const float *geometry, const Site<F> &site, Vec3<F> at, Vec3<F> heading) {
    const Array<F> array = array_numbered(detector, geometry, site.array);
    const Vec2<F> outward = inv_sqrt(at.x * at.x + at.y * at.y + 1e-12f) * Vec2<F>{at.x, at.y}, flat = {heading.x, heading.y};
    const Vec3<F> ring = half_crystal<F>(detector);
    const F offset[3] = {site.offset_mm.x, site.offset_mm.y, site.offset_mm.z};
    const F ring_cosine[3] = {dot(outward, flat), cross(outward, flat), heading.z}, ring_half[3] = {ring.x, ring.y, ring.z};
    WayOut<F> way = {NEVER, 0.0f};
    TRIO_UNROLL for (int axis = 0; axis < 3; axis++) {
        const bool table = detector.cells[0];
        const F cosine = table ? along_axis(array, axis, heading) : ring_cosine[axis];
        const F half = table ? field(array, CRYSTAL_HALF + axis) : ring_half[axis], gap = table ? field(array, GAP + axis) : F(0.0f);
        const F slant = inv(magnitude(cosine) + 1e-6f), to_face = (half - pick(cosine < 0.0f, -offset[axis], offset[axis])) * slant;
        way.across_gap_mm = pick(to_face < way.to_surface_mm, gap * slant, way.across_gap_mm);
        way.to_surface_mm = lesser(to_face, way.to_surface_mm);
    }
    return way;
}

}  // namespace trio
