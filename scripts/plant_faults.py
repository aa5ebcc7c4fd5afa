"""Plant a fault in each term of docs/likelihood.md in turn, in a copy of the package, and see that a test fails."""

import argparse
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]


class Fault(NamedTuple):
    file: str  # within trio_gpu/
    right: str
    wrong: str
    test: str  # for pytest -k, within tests/imaging/


FAULTS = {
    "Gaussian": Fault("imaging/mlem.py", "slopes = x_per_y,", "slopes = -x_per_y,", "dense_gaussian and numpy"),
    "acceptance": Fault("imaging/sensitivity.py", "volume *= coverage_on(", "coverage_on(", "acceptance_follows"),
    "ripple": Fault("imaging/sensitivity.py", "volume *= ripple(", "ripple(", "gaps_face_gaps"),
    "survival": Fault("imaging/attenuation.py", "sum(axis=0)[energy]", "sum(axis=0)[0 * energy + 511]", "ball_of"),
    "survival's slope": Fault("imaging/model.py", "position_mm + shift,", "position_mm,", "get_out_more_easily"),
    "scatter": Fault("imaging/model.py", "return genuine.scaled(", "return genuine[genuine.clean].scaled(", "truly_sc"),
    "scatter in q": Fault("imaging/model.py", "self.genuine[~self.genuine.clean]", "self.genuine[:1]", "truly_sc"),
    "accidental triples": Fault("imaging/samples.py", "]), rows[:, 4])", "]), 0 * rows[:, 4])", "high_rate"),
    "accidental pairs": Fault("imaging/samples.py", "measured(delayed)", "measured(delayed[:0])", "high_rate"),
    "two-photon decays": Fault(
        "imaging/model.py", "photons]: term})", "photons]: term.scaled(3 - sample.photons)})", "decays_that_pass"
    ),
    "three-photon decays": Fault(
        "imaging/model.py", "photons]: term})", "photons]: term.scaled(sample.photons - 2)})", "geant4_s_small_ring"
    ),
    "dead time": Fault("imaging/monte_carlo.py", "live = live_fractions(data)", "live = None", "test_dead_time"),
    "veto": Fault("imaging/samples.py", "return math.exp(-3 *", "return math.exp(-0 *", "bystanders_veto"),
    "prescale": Fault("imaging/samples.py", "accidentals, reduced.pair_share)", "accidentals, 1)", "mirrored_map"),
    "edge": Fault("imaging/activity.py", "if not self.body.is_air:", "if False:", "keep_within_the_body"),
    "level": Fault("imaging/model.py", "(7.0, 25.0), 10", "(7.0, 25.0), 0", "level_holds"),
    "steady weights": Fault("imaging/model.py", "(events * filled", "(0 * filled", "noise_does_not_enter"),
    "shells": Fault("imaging/cells.py", "_LARGER = 4", "_LARGER = np.nan", "inside_a_lesion"),
    "pairs' noise": Fault("imaging/regions.py", " + by_below @ of_below @ by_below.T", "", "regions_errors_hold"),
    "map's steps": Fault("imaging/ratio_map.py", "_STEPS = (6, 12)", "_STEPS = (1, 1)", "small_sphere"),
    "bone slope": Fault("physics/ct.py", "4.92e-5, 5.10e-5", "4.92e-5, 9.6e-5", "two_lines"),
    "decay": Fault("imaging/images.py", "exposure_s(half_life_s))", "exposure_s())", "source_that_decays"),
}


def is_caught(fault: Fault) -> bool:
    with tempfile.TemporaryDirectory() as scratch:
        for folder in ("trio_gpu", "scripts", "tests"):
            shutil.copytree(ROOT / folder, Path(scratch, folder))
        shutil.copy(ROOT / "pyproject.toml", scratch)
        path = Path(scratch, "trio_gpu", fault.file)
        path.write_text(path.read_text().replace(fault.right, fault.wrong))
        command = [sys.executable, "-m", "pytest", "-qx", "--tb=line", "tests/imaging", "-k", fault.test]
        report = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=False).stdout
    return "1 failed" in report and ("assert " in report or "Mismatch" in report or "InputWarning" in report)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("faults", nargs="*", help=f"default: all of {', '.join(FAULTS)}")
    missed = 0
    for name in parser.parse_args().faults or FAULTS:
        caught = is_caught(FAULTS[name])
        missed += not caught
        print(f"{name}: {'a test fails' if caught else 'NO TEST FAILS'}", flush=True)
    sys.exit(missed)
