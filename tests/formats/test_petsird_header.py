"""What a PETSIRD header says of its scanner is honoured."""

import numpy as np
import petsird
import producers as make
import pytest

from trio_gpu import EventReader, InputWarning, read_events, simulate
from trio_gpu.values.scanner_values import as_scanner

EVENTS = simulate(60)


def written(tmp_path, edit, **options):
    make.write_petsird(tmp_path / "scan", EVENTS, edit=edit, **options)
    return tmp_path / "scan"


def with_material(**values):
    def edit(scanner):
        scanner.bulk_materials = [petsird.BulkMaterial(id=9, name="air"), petsird.BulkMaterial(id=4, **values)]
        scanner.scanner_geometry.replicated_modules[0].object.detecting_elements.object.material_id = 4

    return edit


@pytest.mark.parametrize("ndjson", [False, True])
def test_its_material_by_name_or_by_atoms(tmp_path, ndjson):
    scanner = as_scanner(written(tmp_path, with_material(name="BGO crystal", density=7.1)))
    assert (scanner.crystal_material, scanner.crystal_density_g_cm3, scanner.intrinsic_mbq) == ("BGO", 7.1, 0)
    atoms = [petsird.Atom(mass_number=133, atomic_number=55), petsird.Atom(mass_number=127, atomic_number=53)]
    edit = with_material(name="ours", density=4.5, atoms=atoms, mass_fractions=[133 / 260, 127 / 260])
    assert as_scanner(written(tmp_path, edit, ndjson=ndjson)).crystal_material == "Cs0.385I0.385"


def test_its_threshold_and_efficiencies(tmp_path):
    efficiency = np.random.default_rng(0).uniform(0.5, 1, 243_200).astype("f4")

    def edit(scanner):
        scanner.event_energy_bin_edges = [petsird.BinEdges(edges=np.linspace(200, 600, 5, dtype="f4"))]
        by_bin = np.outer(efficiency, [0.1, 0.2, 0.3, 1]).astype("f4").ravel()
        scanner.detection_efficiencies = petsird.DetectionEfficiencies(detection_bin_efficiencies=[by_bin])

    path = written(tmp_path, edit, energy_bins=4)
    scanner = EventReader(path).scanner
    assert scanner.threshold_kev == 200 and np.array_equal(scanner.geometry.efficiency, efficiency)
    assert EventReader(path, scanner="quadra").scanner.threshold_kev == 200


def test_its_alignment_moves_the_crystals_with_the_hits(tmp_path):
    def edit(scanner):
        scanner.gantry_alignment = petsird.RigidTransformation(matrix=np.c_[np.eye(3), [100, 0, 530]].astype("f4"))

    events = read_events(written(tmp_path, edit))
    np.testing.assert_allclose(events.positions_mm, EVENTS.positions_mm + [100, 0, 530], atol=0.01)
    assert events.scanner.geometry.envelope.centre_mm == pytest.approx((100, 0, 530), abs=0.01)
    assert (events.scanner.geometry.crystal_at(events.positions_mm.reshape(-1, 3).T) >= 0).all()


def test_crystals_that_overlap_leave_a_ring_and_a_warning(tmp_path):
    def edit(scanner):
        for corner in scanner.scanner_geometry.replicated_modules[0].object.detecting_elements.object.shape.corners:
            corner.c[1] *= 1.5

    with pytest.warns(InputWarning, match="a gapless ring stands in.*overlap"):
        assert read_events(written(tmp_path, edit)).scanner.crystals is None
