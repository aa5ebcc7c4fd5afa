"""The accuracy figures of docs/method.md and docs/paper.md. The independent solver is the tests'."""

import argparse
import importlib
import itertools
import sys
from functools import partial
from pathlib import Path

import numpy as np

from trio_gpu import Scanner, Status, read_events, reconstruct, simulate
from trio_gpu.fit.probability import fit_probability
from trio_gpu.simulation import Cylinder
from trio_gpu.workflows.bench import rate

TESTS = Path(__file__).resolve().parents[1] / "tests"
sys.path.append(str(TESTS))
oracle = importlib.import_module("oracle")
ITERATIONS = (0, 4, 12, 40)


def search() -> None:
    misses = []
    for crt, eta, radius in itertools.product((60, 500, 3000), (0.1, 1, 3.5), (150, 410)):
        scanner, events = oracle.wide_source(crt, eta, radius, 2000)
        best = oracle.best_cost(*events.arrays, scanner, events.true_position_mm)
        positions, times, energies = events.arrays
        found = [reconstruct(positions, times, energies, scanner, iterations=k) for k in ITERATIONS]
        ill_conditioned = (found[1].status == Status.ILL_CONDITIONED).mean()
        for each in found:  # that status is about the covariance; the maximum must still be right
            each.status[each.status == Status.ILL_CONDITIONED] = Status.OK
        misses.append([oracle.missed(each, events, scanner, best).sum() for each in found])
        print(f"CRT {crt}, eta {eta}, radius {radius}: {ill_conditioned:.1%} ill-conditioned; ", end="")
        print(f"missed of 2000, by iterations: {np.array(misses[-1])}", flush=True)
    events, maxima = (
        read_events(TESTS / "data/events.csv"),
        np.loadtxt(TESTS / "data/vertices.csv", delimiter=",", skiprows=1),
    )
    many = simulate(500_000).arrays
    for iterations, missed in zip(ITERATIONS, np.transpose(misses), strict=True):
        off = np.linalg.norm(reconstruct(*events.arrays, iterations=iterations).position_mm - maxima[:, :3], axis=1)
        speed = rate(partial(reconstruct, *many, threads=1, iterations=iterations), 500_000)
        print(f"{iterations} iterations: missed {missed.sum()}, worst scanner {missed.max()}; ", end="")
        print(f"reference at most {off.max():.3f} mm off; {speed / 1e6:.1f} M/s")


def selection() -> None:
    for name, source in (("point", None), ("cylinder", Cylinder(100, 200))):
        draw = partial(simulate, 200_000, source)
        true = reconstruct(*draw().arrays).chi2
        print(
            f"{name}: 95% of true triples lie above a probability of {fit_probability(np.nanquantile(true, 0.95)):.4f}"
        )
        for cut in (0.001, 0.01, 0.04):
            kinds = [draw(), draw(accidental=1), draw(two_photon=1), draw(scattered=1)]
            shares = [(reconstruct(*each.arrays, min_probability=cut).status != 0).mean() for each in kinds]
            print(
                "  cut {}: rejects true {:.1%}, accidental {:.1%}, two-photon {:.1%}, scattered {:.1%}".format(
                    cut, *shares
                )
            )


def assumptions() -> None:
    for label, scanner, threshold in (
        ("quadra", Scanner(), 30),
        ("100 keV threshold", Scanner(), 100),
        ("10% FWHM", Scanner(energy_fwhm_at_511=0.1), 30),
    ):
        events = simulate(500_000, scanner=scanner, threshold_kev=threshold)
        error = np.linalg.norm(reconstruct(*events.arrays, scanner).position_mm, axis=1)
        print(f"{label}: mean error {np.nanmean(error):.2f} mm, for a point at the centre")
    events = simulate(20_000)
    start = reconstruct(*events.arrays).position_mm.astype(float)
    errors = [np.linalg.norm(oracle.polish(start, *events.arrays, Scanner(), prior), axis=1) for prior in (1, 0)]
    gain = errors[1] - errors[0]
    print(f"dropping the prior adds {np.nanmean(gain):.4f} ± {np.nanstd(gain) / len(gain) ** 0.5:.4f} mm")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (search, selection, assumptions)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parts[parser.parse_args().part]()
