"""Why a batch does not fit. Each common mistake is undone on a sample, to see whether that mends it."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..values.findings import Finding
from ..values.geometry.inference import circle_centre
from ..values.scanner import ELECTRON_KEV, FWHM_PER_SIGMA, Scanner
from .quality import WELL_FITTING, Sample, crystal_share, error_factor, fit_chi2, fits_badly, too_many

BACKGROUND = Finding(
    "background",
    "many triples are background, such as accidentals, scatter or two-photon decays, which the standard "
    "selection would remove",
)
_TOTAL_KEV = 2 * ELECTRON_KEV
_MEDIAN_CHI2 = 2.37
_FEWEST_AMID_BACKGROUND = 200  # with fewer triples, poorer resolutions can explain any background
_GLANCE, _CLEARLY = 250, 0.17  # a share of so many events is off by that once in ten million times
_SIGMA_PER_MAD = 1.4826
_NOISE_SPAN = 1.59  # the median range of three Gaussian draws, in sigmas

_MOST_ERROR_FACTOR = 1.2  # a mistake that raises the vertices' mean error by less does not refuse them

Repair = tuple[Finding, Sample]


def _since_first(times: np.ndarray) -> np.ndarray:
    return times - times.min(axis=1, keepdims=True)


def _median_chi2(sample: Sample, scanner: Scanner) -> float:
    return float(np.median(np.nan_to_num(fit_chi2(sample, scanner), nan=np.inf)))


def _good_share(chi2: np.ndarray) -> float:
    return float((chi2 < WELL_FITTING).mean())


def _glance(sample: Sample) -> Sample:
    return sample.only(slice(None, None, max(len(sample.lags) // _GLANCE, 1)))


def _fit_better(share: float, chi2: float, sample: Sample, scanner: Scanner) -> bool:
    """Whether over that share of the fits are below that chi2. A few of the events often settle it."""
    if len(sample.lags) >= 2 * _GLANCE:
        seen = float((fit_chi2(_glance(sample), scanner) < chi2).mean())
        if abs(seen - share) > _CLEARLY:
            return seen > share
    return bool((fit_chi2(sample, scanner) < chi2).mean() > share)


def _radius_mm(positions: np.ndarray) -> float:
    return float(np.median(np.hypot(positions[..., 0], positions[..., 1])))


def _narrower_than_noise(lags: np.ndarray, scanner: Scanner) -> bool:
    """Times that differ by less than the timing noise would make them fit anywhere, and so explain nothing."""
    return float(np.median(lags.max(axis=1))) < 0.8 * _NOISE_SPAN * scanner.time_sigma_ps


def _time_unit(sample: Sample, scanner: Scanner) -> Iterator[Repair]:
    """A triple's times spread over about as many ps as the ring has mm across."""
    if not (spread := float(np.median(sample.lags.max(axis=1)))) > 0:
        return
    best, few = 2 * _radius_mm(sample.positions) / spread, _glance(sample)
    for step in (2, 1.15):
        tried = best * step ** np.arange(-4.0, 5)
        best = min(tried, key=lambda unit: _median_chi2(few._replace(lags=few.lags * unit), scanner))
    if not 0.75 < best < 1.33 and not _narrower_than_noise(sample.lags * best, scanner):
        cause = f"the times are not in ps, but in clock ticks or another unit, of about {float(f'{best:.2g}'):g} ps"
        yield Finding("wrong-times", cause), sample._replace(lags=sample.lags * best)


def _repairs(sample: Sample, scanner: Scanner) -> Iterator[Repair]:
    positions, lags, energies, times = sample[:4]
    cause = "the positions' axes are transposed, as (event, xyz, hit); they must be (event, hit, xyz)"
    yield Finding("wrong-positions", cause), sample._replace(positions=positions.transpose(0, 2, 1))
    cause = "the times and the energies are swapped"
    yield Finding("mixed-up-hits", cause), sample._replace(lags=_since_first(energies), energies=times)
    cause = "the times are reversed: their sign is wrong"
    yield Finding("wrong-times", cause), sample._replace(lags=_since_first(-lags))
    in_time_order = (np.diff(lags, axis=1) >= 0).all()  # as a sorter gives them; no mistake in their order does that
    for order in map(list, list(itertools.permutations(range(3)))[1:]):
        cause = "the energies are not in the order of their hits"
        yield Finding("wrong-energies", cause), sample._replace(energies=energies[:, order])
        if not in_time_order:
            cause = "the times are not in the order of their hits"
            yield Finding("wrong-times", cause), sample._replace(lags=lags[:, order])
        cause = "the positions are not in the order of the times and energies"
        yield Finding("mixed-up-hits", cause), sample._replace(positions=positions[:, order])
    total, radius = float(np.median(energies.sum(axis=1))), _radius_mm(positions)
    if total > 0 and not 0.97 < total / _TOTAL_KEV < 1.03:
        cause = f"the energies' unit or calibration is off: one of their units is about {_TOTAL_KEV / total:.3g} keV"
        yield Finding("wrong-energies", cause), sample._replace(energies=energies * _TOTAL_KEV / total)
    if radius > 0 and not 0.8 < (unit := (scanner.radius_mm + scanner.crystal_depth_mm / 2) / radius) < 1.25:
        cause = f"the positions are not in mm: their unit of length is about {float(f'{unit:.2g}'):g} mm"
        yield Finding("wrong-positions", cause), sample._replace(positions=positions * unit)
    else:  # the fit alone cannot tell a wrong length from a wrong time
        yield from _time_unit(sample, scanner)


def _weighed(cause: Finding, factor: float) -> Finding:
    """Return the cause, as a mere poor fit if it raises the vertices' mean error by only that factor."""
    code = cause.code if factor > _MOST_ERROR_FACTOR else "poor-fit"
    return dataclasses.replace(cause, code=code, values={**cause.values, "error_factor": min(factor, 1e6)})


def _mending(sample: Sample, scanner: Scanner, chi2: np.ndarray) -> list[tuple[float, Finding]]:
    """The repairs that help much, each with the share that then fits well, best first."""
    before = _good_share(chi2)
    enough = max(0.4, before + 0.5 * (0.95 - before))
    repairs = _repairs(sample, scanner)
    helping = ((cause, mended) for cause, mended in repairs if _fit_better(enough, WELL_FITTING, mended, scanner))
    shares = (
        (_good_share(fit_chi2(mended, scanner)), _weighed(cause, error_factor(sample, scanner, mended, scanner)))
        for cause, mended in helping
    )
    return sorted(shares, key=lambda each: -each[0])


def _best(mending: list[tuple[float, Finding]]) -> list[Finding]:
    """The first cause, and the second if it mends nearly as much."""
    return [cause for share, cause in mending[:2] if share > mending[0][0] - 0.1]


def _resolutions(sample: Sample, scanner: Scanner, selected: bool = False) -> tuple[Finding, bool] | None:
    """The resolutions that the data suggest, and whether the data are sound with them.

    Background that was `selected` fills the selection's windows, and so imitates two resolutions that are both poor.
    """
    sums = sample.energies.sum(axis=1)
    sigma = _SIGMA_PER_MAD * float(np.median(np.abs(sums - np.median(sums))))
    eta = float(np.clip(sigma / math.sqrt(_TOTAL_KEV), 0.01, 100))
    if abs(np.median(sums) - _TOTAL_KEV) > 0.5 * sigma + 10 or eta > 8:
        return None
    eta = scanner.energy_eta if 0.85 < eta / scanner.energy_eta < 1.15 else eta
    low, high = 1.0, 1e5
    for _ in range(12):
        tried = dataclasses.replace(scanner, crt_ps=math.sqrt(low * high), energy_eta=eta)
        low, high = (low, tried.crt_ps) if _fit_better(0.5, _MEDIAN_CHI2, sample, tried) else (tried.crt_ps, high)
    chi2 = fit_chi2(sample, tried)
    sound = not fits_badly(chi2) and (~(chi2 < 16.3)).mean() < 0.02 + 2 / len(chi2) and tried.crt_ps < 9e4
    sound = sound and not _narrower_than_noise(sample.lags, tried)
    sound = sound and not (selected and eta > scanner.energy_eta and tried.crt_ps > 2 * scanner.crt_ps)
    timing = f"timing resolution is a CRT of about {float(f'{tried.crt_ps:.2g}'):g} ps, not {scanner.crt_ps:g}"
    energy = f"energy resolution is about {eta * FWHM_PER_SIGMA / math.sqrt(511):.0%} FWHM (energy_eta {eta:.2g})"
    if 0.75 < tried.crt_ps / scanner.crt_ps < 1.25:
        timing = f"CRT is about {scanner.crt_ps:g} ps, as given"
    text = f"the scanner's resolutions are wrong: the data's {timing}, and their {energy}"
    cause = Finding("wrong-resolutions", text, values={"crt_ps": tried.crt_ps, "energy_eta": eta})
    return _weighed(cause, error_factor(sample, scanner, sample, tried)), sound


def geometry(hits: np.ndarray, scanner: Scanner) -> str:
    """Why hits, (N, 3), lie outside the crystals."""
    for axes in ([1, 2, 0], [2, 0, 1]):
        if crystal_share(hits[:, axes], scanner) > 0.9:
            return f"the scanner's axis is along {'xyz'[axes[2]]} in these positions, but it must be z"
    hits = hits - scanner.geometry.envelope.centre_mm
    x, y = circle_centre(*hits.T[:2]) if np.isfinite(hits**2).all() else (0, 0)
    centre = np.array([x, y, (hits[:, 2].max() + hits[:, 2].min()) / 2])
    if np.linalg.norm(centre) > 0.02 * scanner.radius_mm and crystal_share(hits - centre, scanner) > 0.97:
        rounded = np.rint(centre).astype(int).tolist()
        return f"the positions' origin is not the scanner's centre, which lies at about {rounded} mm"
    return (
        f"the scanner's radius or length is wrong: hits lie about {_radius_mm(hits):.0f} mm from the axis and up to "
        f"{np.abs(hits[:, 2]).max():.0f} mm along it, but its ring has a radius of {scanner.radius_mm:g} to "
        f"{scanner.radius_mm + scanner.crystal_depth_mm:g} mm and ends at {scanner.length_mm / 2:g} mm"
    )


def _unmended(sample: Sample, scanner: Scanner, chi2: np.ndarray) -> list[Finding]:
    """Where no one repair helps."""
    good, total = _good_share(chi2), float(np.median(sample.energies.sum(axis=1)))
    resolutions = _resolutions(sample, scanner)
    if resolutions and resolutions[1]:
        mixed_up = Finding("mixed-up-hits", "the times or the energies belong to other hits or events")
        return [resolutions[0], mixed_up] if good < 0.5 else [resolutions[0]]
    if total < 0.8 * _TOTAL_KEV and good < 0.25:
        partial = "the energies are Compton deposits, as in plastic, and not whole photons; TReco needs none"
        return [Finding("wrong-energies", partial), BACKGROUND]
    if good > 0.1:
        return [BACKGROUND, resolutions[0]] if resolutions else [BACKGROUND]
    mixed_up = Finding("mixed-up-hits", "the positions, times and energies are not of the same hits or events")
    return [BACKGROUND, mixed_up]


def despite_background(sample: Sample, scanner: Scanner, chi2: np.ndarray, selected: bool) -> list[Finding]:
    """Where any share of the triples may be background, a poor fit proves nothing. These causes prove themselves."""
    n = len(chi2)
    by_chance = (_good_share(chi2) * n + 2) / (n + 2)
    mending = [(share, cause) for share, cause in _mending(sample, scanner, chi2) if too_many(share * n, n, by_chance)]
    if mending:
        return _best(mending)
    resolutions = _resolutions(sample, scanner, selected) if n >= _FEWEST_AMID_BACKGROUND else None
    return [resolutions[0]] if resolutions and resolutions[1] else []


def likeliest(
    sample: Sample, scanner: Scanner, chi2: np.ndarray | None, outside: bool, split: bool, units: list[Finding]
) -> list[Finding]:
    """`chi2` is given if it is too large. `units` are signs of a wrong unit or a coarse clock."""
    mending = [] if chi2 is None else _mending(sample, scanner, chi2)
    found = _best(mending) + units
    if outside and not any(cause.code == "wrong-positions" for cause in found):
        found.append(Finding("wrong-geometry", geometry(sample.positions.reshape(-1, 3), scanner)))
    if split and not found:
        found.append(BACKGROUND)
    elif chi2 is not None and not mending and not units:
        found += _unmended(sample, scanner, chi2)
    return list(dict.fromkeys(found))
