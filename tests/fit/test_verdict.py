"""Common mistakes are named, and sound data raise no alarm."""

import re
from dataclasses import replace

import numpy as np
import pytest
from findings import EVERY_CODE, despite

from trio_gpu import InputWarning, Scanner, reconstruct, simulate
from trio_gpu.simulation import Cylinder, Point

EVENTS = simulate(5000, Point(50, 0, 0))
P, T, E = EVENTS.arrays
RNG = np.random.default_rng(0)
MISTAKES = {
    "transposed": (P.transpose(0, 2, 1), T, E),
    "Compton deposits": (P, T, E * RNG.uniform(0.1, 0.65, E.shape)),
    "swapped": (P, E, T),
    "reversed": (P, -T, E),
    "ticks.*about 1[2-4] ps": (P, np.rint(T / 13).astype(int), E),
    "radius or length": simulate(5000, Point(50, 0, 0), Scanner(radius_mm=330)).arrays,
    "CRT of about 3[5-9]0|CRT of about 400": simulate(5000, Point(50, 0, 0), Scanner(crt_ps=380)).arrays,
    "energy resolution is about (39|4[0-9])%": simulate(5000, Point(50, 0, 0), Scanner(energy_eta=4.3)).arrays,
    "not in mm|cm": (P / 10, T, E),
    "not in ps|ns": (P, T / 1000, E),
    "calibration": (P, T, E * 1.2),
    "order of their hits": (P, T, np.roll(E, 1, axis=1)),
    "axis is along x": (P[..., [2, 0, 1]], T, E),
    "origin": (P + [0, 0, 530], T, E),
    "background": simulate(5000, accidental=0.5).arrays,
}


@pytest.mark.parametrize("method", ["trio", "treco", "ereco"])
@pytest.mark.parametrize("cause", MISTAKES)
def test_a_mistake_is_among_the_first_two_causes(cause, method):
    with pytest.warns(InputWarning) as caught:
        found = reconstruct(*MISTAKES[cause], method=method, accept=EVERY_CODE)
    first_two = str(caught[0].message).partition("causes:")[2].partition("(3)")[0]
    assert re.search(cause, first_two) and found.warnings and caught[0].filename == __file__


SHARP = Scanner(energy_fwhm_at_511=0.1)


@pytest.mark.parametrize("method", ["trio", "treco", "ereco"])
@pytest.mark.parametrize(
    ("true", "gain", "time_unit"),
    [
        *((replace(SHARP, crt_ps=ps), 1, 1) for ps in (400, 3000)),
        *((replace(SHARP, energy_eta=eta), 1, 1) for eta in (1.7, 3.5)),
        *((SHARP, gain, 1) for gain in (0.5, 0.9, 1.1, 2)),
        *((SHARP, 1, unit) for unit in (-1, 0.3, 13)),
    ],
)
def test_vertices_are_refused_if_their_true_error_is_a_fifth_larger(true, gain, time_unit, method):
    events = simulate(4000, Cylinder(100, 200), true)
    positions, times, energies = events.arrays
    given = despite(reconstruct, positions, times * time_unit, energies * gain, SHARP, method)
    errors = [
        np.nanmedian(np.linalg.norm(each.position_mm - events.true_position_mm, axis=1))
        for each in (given, despite(reconstruct, events, method=method))
    ]
    is_refused = any(finding.accepted for finding in given.findings)
    assert errors[0] / errors[1] > 1.1 if is_refused else errors[0] / errors[1] < 1.35


@pytest.mark.parametrize("scanner", [Scanner(), Scanner(50, 0.3), Scanner(600, 1, 150, 20, 200, 60, 280)])
@pytest.mark.parametrize("source", [Point(), Point(90, 0, 40), Cylinder(100, 150)])
def test_sound_batches_raise_no_alarm(scanner, source):
    events = simulate(30_000, source, scanner, seed=7)
    for size in (8, 16, 50, 400, 30_000):
        for number, start in enumerate(range(0, min(len(events), 90 * size), size)):
            assert not reconstruct(events[start : start + size], method=("trio", "treco", "ereco")[number % 3]).warnings


def test_background_is_no_warning_under_the_selection():
    assert not reconstruct(*MISTAKES["background"], select="standard").warnings


def test_an_accepted_finding_goes_to_stderr_and_travels_with_the_file(trio, tmp_path):
    np.savez(tmp_path / "e.npz", positions_mm=P, times_ps=-T, energies_kev=E)
    code, said = trio("reconstruct", "e.npz", "-o", "v.csv")
    assert code == 1 and "reversed" in said and "--accept wrong-times" in said and not (tmp_path / "v.csv").exists()
    for output in ("v.csv", "v.parquet"):
        said = trio("reconstruct", "e.npz", "-o", output, "--accept", "wrong-times")[1]
        assert "warning: e.npz: the data do not fit" in said and "[wrong-times, accepted]" in said
        image = "image", output, "-o", "i.nii", "--method", "histogram", "--voxel-mm", 10
        assert trio(*image)[0] == 1
        text = trio(*image, "--accept", "wrong-times")[1]
        assert [line for line in text.splitlines() if "reversed" in line and line.startswith("warning: ")]


def test_an_option_with_no_effect_says_so():
    with pytest.warns(InputWarning, match="iterations has no effect"):
        reconstruct(EVENTS[:10], method="treco", iterations=9)
