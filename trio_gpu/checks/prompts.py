"""The prompt photons that come with photopeak pairs: which isotope they tell of, and how long its positrons live.

A pair in the photopeak has all of its annihilation's energy, so a third hit that belongs to it is a prompt photon's.
Hits that come after the pair show how many belong to it only by chance.
"""

import math
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from ..coincidences.prompts import Annihilations, lags_ps
from ..physics.detector import default_window_ps
from ..values.findings import Finding
from ..values.hits import Hits
from ..values.isotopes import ISOTOPES, Isotope
from ..values.scanner import ELECTRON_KEV, LIGHT_MM_PER_PS, Scanner
from .spectrum import first_in_window, is_from_the_bore

LONGEST_LIFE_PS, USUAL_LIFE_PS = 1_000_000, 20_000  # seven lifetimes in vacuum, and eight in tissue
_OCTAVES_PS = USUAL_LIFE_PS * 2.0 ** np.arange(-2, 6)
# The first bin holds only chance, and the second the few prompt photons that scattered on their way.
LAG_EDGES_PS = np.array([-LONGEST_LIFE_PS, -10_000, *range(-1500, 3001, 100), *_OCTAVES_PS, LONGEST_LIFE_PS])
_SOON_PS, _BY_CHANCE_PS = (-1000, 4000), (-40_000, -10_000)
_MOST_PAIRS, _FEWEST_PAIRS, _MOST_HITS = 60_000, 1000, 3_000_000
_SIGNIFICANT, _HARD_SIGMAS, _HIGHEST_KEV = 5.5, 2.5, 2000
_BURST_PS, _MOST_NEAR = 5000, 64  # a decay with more singles so near lies in a burst of noise
_FEWEST_IN_TAIL, _MOST_LIFETIMES = 40, 7
_MORE_THAN_RADIATED = 0.0015  # hits for each pair; a fast positron's bremsstrahlung gives a third of this
_PEAK_IS_HARD = NormalDist().cdf(-_HARD_SIGMAS)  # the share of photopeak hits that pass for hard
_LEAST_SEEN = 0.004  # of prompt photons, in even a small scanner
_SAME_LINE, _FEWEST_FOR_LINE = 0.05, 60


@dataclass(frozen=True, eq=False)
class Companions:
    """The hard hits around so many decays."""

    decays: int
    lag_ps: np.ndarray
    energy_kev: np.ndarray
    accidental_share: float = 0  # of those decays

    @property
    def histogram(self) -> np.ndarray:
        return np.histogram(self.lag_ps, LAG_EDGES_PS)[0]

    @property
    def weights(self) -> np.ndarray:
        """1 for those soon before the pair, and for the chance ones what cancels chance among those."""
        soon, by_chance = ((self.lag_ps > low) & (self.lag_ps < high) for low, high in (_SOON_PS, _BY_CHANCE_PS))
        return soon - by_chance * np.ptp(_SOON_PS) / np.ptp(_BY_CHANCE_PS)

    @property
    def prompts(self) -> tuple[float, float]:
        """Their number, and its standard error."""
        return float(self.weights.sum()), math.sqrt((self.weights**2).sum() + 1)

    def line_kev(self, scanner: Scanner) -> float:
        """The prompt photons' photopeak: where a window of its width holds the most."""
        energy_kev = np.arange(ELECTRON_KEV, _HIGHEST_KEV, 4)
        counts = np.histogram(self.energy_kev, np.append(energy_kev - 2, _HIGHEST_KEV), weights=self.weights)[0]
        sigma_kev = scanner.energy_eta * np.sqrt(energy_kev) + 4
        windows = np.exp(-0.5 * ((energy_kev - energy_kev[:, None]) / sigma_kev[:, None]) ** 2)
        return float(energy_kev[np.argmax(np.einsum("ij,j->i", windows, counts))])


def _sigma_kev(scanner: Scanner) -> float:
    return max(scanner.energy_eta * math.sqrt(ELECTRON_KEV), 5)


def _pairs(peak: Hits, rows: np.ndarray, delay_ps: int, scanner: Scanner) -> Annihilations:
    """Those that begin at these rows, and pass through the bore."""
    (first, second), lag_ps = first_in_window(peak.time_ps, rows, delay_ps, default_window_ps(scanner))
    start, end = peak[first], peak[second]
    line_mm, lag_mm = end.position_mm - start.position_mm, LIGHT_MM_PER_PS * lag_ps
    length_mm = np.maximum(np.linalg.norm(line_mm, axis=1), 1e-3)
    flight_mm, is_pair = (length_mm - lag_mm) / 2, is_from_the_bore(length_mm, lag_ps, scanner)
    place_mm = start.position_mm + line_mm * (flight_mm / length_mm)[:, None]
    return Annihilations(place_mm[is_pair], (start.time_ps - (flight_mm / LIGHT_MM_PER_PS).astype(np.int64))[is_pair])


def companions_of(
    decays: Annihilations, hits: Hits, scanner: Scanner, reach_ps: float = -_BY_CHANCE_PS[0]
) -> Companions:
    """Among singles in time order, with lags up to `reach_ps` either way."""
    hard = hits[hits.energy_kev > ELECTRON_KEV + _HARD_SIGMAS * _sigma_kev(scanner)]
    around_each = len(hard) * 2 * reach_ps / max(float(hits.time_ps[-1]) - float(hits.time_ps[0]), 1)
    first, last = hits.time_ps.searchsorted(decays.time_ps + np.array([[-_BURST_PS], [_BURST_PS]]))
    used = np.flatnonzero(last - first <= _MOST_NEAR)[: int(min(_MOST_PAIRS, _MOST_HITS / (around_each + 1)))]
    decays = Annihilations(decays.place_mm[used], decays.time_ps[used])
    _, hit, lag_ps = lags_ps(decays, hard, -reach_ps, reach_ps + default_window_ps(scanner))
    return Companions(len(decays.time_ps), lag_ps, hard.energy_kev[hit])


def companions_of_pairs(hits: Hits, scanner: Scanner, reach_ps: float = -_BY_CHANCE_PS[0]) -> Companions:
    peak = hits[np.abs(hits.energy_kev - ELECTRON_KEV) < min(2 * _sigma_kev(scanner), 80)]
    rows, delay_ps = np.arange(len(peak)), 2 * int(default_window_ps(scanner))
    pairs, sampled = _pairs(peak, rows, 0, scanner), rows[:_MOST_PAIRS]
    sampled = sampled[peak.time_ps[sampled] + delay_ps <= peak.time_ps[-1:]]  # those that a later single can follow
    accidentals = len(_pairs(peak, sampled, delay_ps, scanner).time_ps) * len(peak) / max(len(sampled), 1)
    share = min(accidentals / max(len(pairs.time_ps), 1), 1)
    return replace(companions_of(pairs, hits, scanner, reach_ps), accidental_share=share)


def longest_life_ps(found: Companions) -> float | None:
    """Where the lifetimes' exponential tail sinks to the level of chance. None if there is no tail to be seen."""
    chance_per_ps = (found.histogram[0] + 1) / np.diff(LAG_EDGES_PS)[0]
    starts_ps = np.geomspace(100, LONGEST_LIFE_PS / 4, 36)
    for start_ps in starts_ps[::-1]:
        beyond_ps = found.lag_ps[(found.lag_ps > start_ps) & (found.lag_ps < 4 * start_ps)] - start_ps
        by_chance = chance_per_ps * 3 * start_ps
        excess = len(beyond_ps) - by_chance
        if excess > max(2 * _SIGNIFICANT * math.sqrt(by_chance), _FEWEST_IN_TAIL):
            mean_ps = max((beyond_ps.sum() - by_chance * 1.5 * start_ps) / excess, start_ps / 8)
            lifetimes = math.log(excess / mean_ps / chance_per_ps)
            return float(np.clip(start_ps + mean_ps * min(lifetimes, _MOST_LIFETIMES), 2000, LONGEST_LIFE_PS))
    return None


def _fitting(line_kev: float, scanner: Scanner) -> list[Isotope]:
    """A line at the foot of the hard hits may be the upper flank of a lower one."""
    is_flank = line_kev < ELECTRON_KEV + (_HARD_SIGMAS + 1.5) * _sigma_kev(scanner)
    lowest_kev = 0 if is_flank else line_kev * (1 - _SAME_LINE)
    return [each for each in ISOTOPES.values() if lowest_kev < (each.prompt_kev or 0) < line_kev * (1 + _SAME_LINE)]


def _has_prompts(found: Companions) -> bool:
    count, error = found.prompts
    own_partners = 2 * _PEAK_IS_HARD * found.accidental_share  # each hit of an accidental pair may have one
    return count >= max(_SIGNIFICANT * error, (_MORE_THAN_RADIATED + own_partners) * found.decays)


def _line_is_sure(found: Companions) -> bool:
    count, error = found.prompts
    return count >= max(_FEWEST_FOR_LINE, 3 * _SIGNIFICANT * error)


def isotope_shown(found: Companions, scanner: Scanner) -> Finding | None:
    """Return a finding whose value `isotope` is the only one that has the prompt photons' line, if there is one."""
    if found.decays < _FEWEST_PAIRS or not (_has_prompts(found) and _line_is_sure(found)):
        return None
    line_kev, share = found.line_kev(scanner), found.prompts[0] / found.decays
    fitting = [each for each in _fitting(line_kev, scanner) if share < each.prompt_share]
    if len(fitting) != 1 or abs(line_kev / (fitting[0].prompt_kev or 1) - 1) > _SAME_LINE:
        return None
    name = fitting[0].name
    text = f"{share:.1%} of the pairs come with a prompt photon of about {line_kev:.0f} keV, so {name} is taken"
    return Finding("isotope-found", text, "--isotope names another", {"isotope": name, "line_kev": line_kev})


def isotope_mismatch(found: Companions, named: Isotope | None, scanner: Scanner) -> Finding | None:
    """Return a finding unless the prompt photons, or their lack, agree with the isotope that was named."""
    count, error = found.prompts
    if found.decays < _FEWEST_PAIRS:
        return None
    if not _has_prompts(found):
        if named and named.prompt_share > 0.1 and count + _SIGNIFICANT * error < _LEAST_SEEN * found.decays:
            return Finding(
                "wrong-isotope",
                f"the isotope is given as {named.name}, but its prompt photon of {named.prompt_kev:.0f} keV comes with "
                "hardly any pair",
                "Unless the scanner drops high energies, the isotope is another; name it with --isotope",
            )
        return None
    line_kev, is_sure = found.line_kev(scanner), _line_is_sure(found)
    fitting = _fitting(line_kev, scanner) if is_sure else []
    if named and named.prompt_kev and (not is_sure or named in fitting):
        return None
    seen = f"{count / found.decays:.1%} of the pairs come with a prompt photon"
    if is_sure:
        seen += f" of about {line_kev:.0f} keV"
    if fitting:
        seen += f", as from {' or '.join(each.name for each in fitting)}"
    given = f"the isotope is given as {named.name}" if named else "no isotope is named"
    is_rare = count < _LEAST_SEEN * found.decays or (fitting and all(each.prompt_share < 0.1 for each in fitting))
    return Finding(
        "rare-prompts" if is_rare and not (named and named.prompt_share > 0.1) else "wrong-isotope",
        f"{seen}, but {given}. Such photons pass for a third one, and raise the fraction",
        "give --isotope",
        {"share": count / found.decays, "isotopes": [each.name for each in fitting]},
    )
