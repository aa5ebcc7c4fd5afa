"""The biases behind the limits of docs/findings.md: python scripts/measure_findings.py [response] [weights] [maps]"""

import dataclasses
import sys
import tempfile
import warnings
from typing import Any

import numpy as np
from flaws import brain_ring

from trio_gpu import Scanner, ratio_files, reconstruct, reconstruct_files, simulate, simulate_scan
from trio_gpu.simulation import Cylinder
from trio_gpu.values.codes import KINDS

EVERY_CODE = tuple(KINDS)
QUADRA = Scanner(energy_fwhm_at_511=0.1)


def _selected(true: Scanner, stated: Scanner, gain: float = 1, at_200_kev: float = 1) -> np.ndarray:
    """Return the good triples, the pairs and the vertices' mean error, when a scan is taken for another scanner's."""
    size = true.radius_mm / 4, true.radius_mm / 2
    options: dict[str, Any] = {"activity_mbq": 1, "seconds": 3, "three_photon_fraction": 0.3, "intrinsic_mbq": 0}
    table = simulate_scan(Cylinder(*size), true, water_cylinder=size, **options).to_arrow()
    energy = table["e_kev"].to_numpy()
    energy = energy * gain * np.interp(energy, [200, 511], [at_200_kev, 1])
    table = table.set_column(table.column_names.index("e_kev"), "e_kev", [energy.astype("f4")])
    with tempfile.TemporaryDirectory() as folder:
        account = reconstruct_files(
            table.replace_schema_metadata(None), f"{folder}/v.arrow", stated, pairs=True, accept=EVERY_CODE
        )
    return np.array([account.triples, account.pairs, account.mean_error_mm])


def response() -> None:
    for name, stated in (("Quadra", QUADRA), ("brain ring", brain_ring())):
        sound = _selected(stated, stated)
        print(f"{name}: the change of the fraction, of the pairs, and of the vertices' mean error")
        flawed = {
            f"gain {gain}": (stated, gain, 1.0) for gain in (0.85, 0.9, 0.94, 0.97, 0.98, 0.99, 1.01, 1.02, 1.03, 1.06)
        }
        flawed |= {f"200 keV read as {200 * k:g}": (stated, 1.0, k) for k in (0.9, 0.96, 0.98, 1.02, 1.04, 1.1)}
        for key in ("energy_eta", "crt_ps"):
            for factor in (0.5, 0.7, 0.85, 1.1, 1.2, 1.5, 2, 3):
                changed: dict[str, Any] = {key: factor * getattr(stated, key)}
                flawed[f"{key} x {factor}"] = dataclasses.replace(stated, **changed), 1.0, 1.0
        for flaw, (true, gain, at_200_kev) in flawed.items():
            triples, pairs, error = _selected(true, stated, gain, at_200_kev) / sound
            print(f"  {flaw:24}{triples / pairs - 1:+8.1%}{pairs - 1:+8.1%}{error - 1:+8.1%}", flush=True)


def weights() -> None:
    print("ideal triples: the mean error with the stated resolution, over that with the true one")
    for key in ("energy_eta", "crt_ps"):
        for factor in (0.25, 0.5, 2, 3, 4, 8):
            changed: dict[str, Any] = {key: factor * getattr(QUADRA, key)}
            events = simulate(20_000, Cylinder(100, 200), dataclasses.replace(QUADRA, **changed))
            fits = [reconstruct(events, scanner=each, accept=EVERY_CODE) for each in (QUADRA, events.scanner)]
            errors = [np.nanmean(np.linalg.norm(fit.position_mm - events.true_position_mm, axis=1)) for fit in fits]
            print(f"  {key} x {factor:<6}{errors[0] / errors[1]:6.2f}")


def maps() -> None:
    size, options = (80, 120), {"activity_mbq": 2, "seconds": 0.6, "three_photon_fraction": 0.3, "intrinsic_mbq": 0}
    scan = simulate_scan(Cylinder(*size), QUADRA, water_cylinder=size, **options)  # type: ignore[arg-type]
    singles, right = scan.to_arrow(), scan.mu_map(4)
    print("a mu-map that is scaled: the scatter over that simulated, the change of the fraction and of the activity")
    sound = None
    for scale in (1, 1.1, 0.95, 0.9, 0.8, 0.6, 0.4):
        mu_map = dataclasses.replace(right, data=scale * right.data)
        ratio = ratio_files(singles, mu_map=mu_map, voxel_mm=8, iterations=3, accept=EVERY_CODE)
        findings = ratio.account.findings
        scatter = next(each.values["scatter_ratio"] for each in findings if "scatter_ratio" in each.values)
        results = np.array([ratio.regions[0].fraction, ratio.activity.data.sum()])
        sound = results if sound is None else sound
        fraction, activity = results / sound - 1
        codes = ", ".join(each.code for each in findings if each.is_warning)
        print(f"  x {scale:<6}{scatter:6.2f}{fraction:+8.1%}{activity:+8.1%}  {codes}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ("response", "weights", "maps"):
        {"response": response, "weights": weights, "maps": maps}[part]()
