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

// An array's record, read in threes. Sizes are in the order depth, width, height. A ruler is its start and its marks per mm.
enum Field { AXES = 0, MIDDLE = 9, HALF = 12, CRYSTAL_HALF = 15, GAP = 18, WIDTH_RULER = 21, FIRST_SLOT = 23,
             HEIGHT_RULER = 24, COLUMNS = 26, RECORD = 28 };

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
    Vec3<F> found;
    look_up_three(array.records + first, array.start, found.x, found.y, found.z);
    return found;
}

// Along the array's depth, width and height.
TRIO_MATH Vec3<F> in_frame(const Array<F> &array, Vec3<F> vector) {
    return {dot(three_fields(array, AXES), vector), dot(three_fields(array, AXES + 3), vector), dot(three_fields(array, AXES + 6), vector)};
}

// How far a place is outside a box around the origin; negative within it.
TRIO_MATH F beyond_box(Vec3<F> place, Vec3<F> half) {
    return greater(magnitude(place.x) - half.x, greater(magnitude(place.y) - half.y, magnitude(place.z) - half.z));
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

// The nearest column or row of an array, by its ruler. Turns `place` into the offset from that line.
TRIO_MATH F nearest_line(const float *rulers, F ruler_start, F marks_per_mm, F half, F &place) {
    const F marks = (clamp(place, -half, half) + half) * marks_per_mm;
    F line, here, next;
    look_up_three(rulers, (whole(ruler_start) + whole(marks)) * 3, line, here, next);
    const auto further = (2.0f * place > here + next) & (next > here);
    place = place - pick(further, next, here);
    return line + pick(further, F(1.0f), F(0.0f));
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
        Vec3<F> local = in_frame(array, at) - three_fields(array, MIDDLE);
        const Vec3<F> half = three_fields(array, HALF);
        const M within = wanted & (beyond_box(local, half) < 0.0f);
        if (!any(within)) continue;
        const Vec3<F> across = three_fields(array, WIDTH_RULER), up = three_fields(array, HEIGHT_RULER);
        const F column = nearest_line(geometry + detector.rulers, across.x, across.y, half.y, local.y);
        const F row = nearest_line(geometry + detector.rulers, up.x, up.y, half.z, local.z);
        const F first_slot = across.z, columns = up.z;
        const F nearest = look_up(geometry + detector.slots, whole(first_slot + row * columns + column));
        const F beyond = beyond_box(local, three_fields(array, CRYSTAL_HALF));
        const M better = within & (nearest > -1.0f) & (beyond < site.beyond_mm);
        crystal = pick(better, nearest, crystal), site.array = pick(better, number, site.array);
        site.beyond_mm = pick(better, beyond, site.beyond_mm);
        site.offset_mm = pick(better, local, site.offset_mm);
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
    Vec3<F> cosines, half = half_crystal<F>(detector), gaps = {0.0f, 0.0f, 0.0f};
    if (detector.cells[0]) {
        const Array<F> array = array_numbered(detector, geometry, site.array);
        cosines = in_frame(array, heading), half = three_fields(array, CRYSTAL_HALF), gaps = three_fields(array, GAP);
    } else {
        const Vec2<F> outward = inv_sqrt(at.x * at.x + at.y * at.y + 1e-12f) * Vec2<F>{at.x, at.y}, flat = {heading.x, heading.y};
        cosines = {dot(outward, flat), cross(outward, flat), heading.z};
    }
    WayOut<F> way = {NEVER, 0.0f};
    auto try_face = [&](F cosine, F half_mm, F offset_mm, F gap_mm) {
        const F slant = inv(magnitude(cosine) + 1e-6f), to_face = (half_mm - pick(cosine < 0.0f, -offset_mm, offset_mm)) * slant;
        way.across_gap_mm = pick(to_face < way.to_surface_mm, gap_mm * slant, way.across_gap_mm);
        way.to_surface_mm = lesser(to_face, way.to_surface_mm);
    };
    try_face(cosines.x, half.x, site.offset_mm.x, gaps.x);
    try_face(cosines.y, half.y, site.offset_mm.y, gaps.y);
    try_face(cosines.z, half.z, site.offset_mm.z, gaps.z);
    return way;
}

}  // namespace trio
