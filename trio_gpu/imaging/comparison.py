"""What a model simulated beside what was measured: the photopeak, the scatter below it, and the triples' chi2."""

import math

import numpy as np
import scipy

from ..calibration.peaks import Measured, peak_near
from ..checks.spectrum import EDGES_KEV
from ..fit.probability import chi2_limit
from ..values.account import Account
from ..values.codes import OF_CALIBRATION
from ..values.rows import spread
from ..values.scanner import ELECTRON_KEV
from .activity import Activity
from .listmode import Term, measured
from .model import CROSSTALK, Model, with_crosstalk
from .monte_carlo import FEWEST_DECAYS

# Each limit must be passed by so many standard errors. scripts/measure_findings.py measures what they stand for.
_SIGNIFICANT = 4
_PAIRS_KEPT = 0.03  # the change of the share that the photopeak window keeps, and so of the pairs' activity
_TRIPLES_KEPT = (0.05, 0.2)  # the same by the cut on chi2, to warn and to refuse; backgrounds exaggerate it
_SCATTER = 0.25  # the excess over what is simulated
_SCATTER_IN_AIR = 1.0  # the same for the fraction with no body, where even a vial scatters much more than air
_BAND_KEV, _FEWEST = 90, 300  # below the photopeak; and events for any comparison
_SIMULATED_PAIRS, _MOST_DECAYS = 6000, 400_000
_MIDDLES_KEV = (EDGES_KEV[1:] + EDGES_KEV[:-1]) / 2


def _enter(account: Account, code: str, mismatch: str, cause: str, **values: float) -> None:
    if account.has(*OF_CALIBRATION):
        cause = "The likely cause is that the scanner needs calibrating"
    elif account.has("wrong-isotope"):
        cause = "The likely cause is the isotope, as another warning says"
    elif account.has("misplaced-map", "map-cut-off", "map-values", "scatter-mismatch"):
        cause = "The likely cause is the mu-map, as another warning says"
    account.find(code, f"the model does not match the data: {mismatch}", cause, **values)


def _relative(found: Measured, expected: Measured) -> Measured:
    return Measured(found.value - expected.value, math.hypot(found.error, expected.error)).scaled(1 / expected.value)


def _mean_chi2(terms: list[Term], model: Model) -> Measured:
    """Of all their events within the grid, by their weights."""
    within = [term.within(model.grid) for term in terms]
    chi2 = np.concatenate([np.empty(0), *(term.events.chi2 for term in within if term.events.chi2 is not None)])
    weight = np.concatenate([np.empty(0), *(term.weight for term in within if term.events.chi2 is not None)])
    mean = (weight * chi2).sum() / weight.sum()
    return Measured(float(mean), float(np.linalg.norm(weight * (chi2 - mean)) / weight.sum()))


def _share_kept(mean_chi2: float, limit: float) -> float:
    """By the cut, of a chi2 with three degrees of freedom that is scaled to have this mean below the cut."""
    below, scales = scipy.special.chdtr, np.geomspace(0.1, 30, 200)
    kept = below(3, limit / scales)
    return float(np.interp(mean_chi2, 3 * scales * below(5, limit / scales) / kept, kept))


def compare_chi2(triples: Model, account: Account) -> None:
    acquired, events = triples.monte_carlo.acquired, triples.sample.events
    limit = chi2_limit(acquired.min_probability)
    if (
        events.chi2 is None
        or not np.isfinite(events.chi2).all()
        or math.isinf(limit)
        or triples.genuine_count < _FEWEST
    ):
        return
    found = _mean_chi2([measured(events), *(term.scaled(-1) for term in triples.others.values())], triples)
    simulated = _mean_chi2([triples.genuine], triples)
    text = f"the triples' mean chi2 is {found.value:.2f}, and {simulated.value:.2f} is simulated"
    account.note(text, measured=found.value, simulated=simulated.value)
    by_chance = _SIGNIFICANT * math.hypot(found.error, simulated.error)
    nearest = float(np.clip(simulated.value, found.value - by_chance, found.value + by_chance))
    expected, at_least, likely = (_share_kept(each, limit) for each in (simulated.value, nearest, found.value))
    if (change := abs(at_least / expected - 1)) > _TRIPLES_KEPT[0]:
        if likely > expected:  # no background and no map makes a fit better
            advice = "Times or energies are better than stated, which trio calibrate measures"
            account.find("chi2-mismatch", f"the model does not match the data: {text}", advice, change=change)
        else:
            code = "chi2-mismatch" if change > _TRIPLES_KEPT[1] else "chi2-differs"
            cause = "No cause was found. Times or energies may be worse than stated, which trio calibrate measures"
            _enter(account, code, text, cause, change=likely / expected - 1)


def _pairs_kept(spectrum: np.ndarray, sigma_kev: float, window_kev: np.ndarray) -> Measured | None:
    """The share of the pairs with both photons in the photopeak that the selection's window keeps."""
    counts = np.rint(spectrum * min(30_000 / spectrum.sum(), 1)).astype(int)
    in_bin, rank = spread(0 * counts, counts)
    energy_kev = EDGES_KEV[in_bin] + np.diff(EDGES_KEV)[in_bin] * (rank + 0.5) / counts[in_bin]
    if (peak := peak_near(energy_kev, ELECTRON_KEV, 2 * sigma_kev, sigma_kev)) is None:
        return None
    below = scipy.special.ndtr

    def kept(centre_kev: float, width_kev: float) -> float:
        return float(np.diff(below((window_kev - centre_kev) / width_kev))[0] ** 2)

    (centre, by_centre), (width, by_width) = peak.centre, peak.sigma
    share = kept(centre, width)
    return Measured(share, math.hypot(kept(centre + by_centre, width) - share, kept(centre, width + by_width) - share))


def _scatter(prompt: np.ndarray, delayed: np.ndarray, sigma_kev: float) -> Measured:
    """The photons in a band below the photopeak, over those in it."""
    edge_kev = ELECTRON_KEV - 2.5 * sigma_kev
    band, peak = np.abs(_MIDDLES_KEV - edge_kev + _BAND_KEV / 2) < _BAND_KEV / 2, edge_kev < _MIDDLES_KEV
    net = prompt - delayed
    error = math.sqrt((prompt + delayed)[band].sum() + 1) + 0.3 * delayed[band].sum()
    return Measured(float(net[band].sum()), error).scaled(1 / max(net[peak].sum(), 1))


def _simulated_spectrum(pairs: Model, triples: Model | None) -> np.ndarray:
    """Three-photon decays are simulated in proportion, if they are many enough to show."""
    two_photon, monte_carlo = Activity([(pairs.activity, pairs.grid)]), pairs.monte_carlo
    pairs_per_decay = pairs.genuine_count / pairs.sample.share / two_photon.total
    decays = float(np.clip(_SIMULATED_PAIRS / pairs_per_decay, FEWEST_DECAYS, _MOST_DECAYS))
    spectrum = monte_carlo.spectrum(two_photon, 2, decays).astype(float)
    if triples and (ratio := float(triples.activity.sum()) / two_photon.total) > 0.02:
        three_photon = Activity([(triples.activity, triples.grid)])
        fewer = float(np.clip(decays * ratio, FEWEST_DECAYS, _MOST_DECAYS))
        if (
            CROSSTALK[2] not in pairs.others
        ):  # so the pairs that three-photon decays gave were taken for two-photon ones
            spectrum *= with_crosstalk(pairs, three_photon).genuine_count / pairs.genuine_count
        spectrum += monte_carlo.spectrum(three_photon, 3, fewer) * decays * ratio / fewer
    return spectrum


def compare_spectra(pairs: Model, triples: Model | None, account: Account) -> None:
    acquired = pairs.monte_carlo.acquired
    if acquired.reduced.spectrum is None or acquired.selection is None or acquired.reduced.spectrum[0].sum() < _FEWEST:
        return
    (prompt, delayed), simulated = acquired.reduced.spectrum, _simulated_spectrum(pairs, triples)
    sigma_kev, limits = acquired.scanner.energy_eta * ELECTRON_KEV**0.5, acquired.selection.limits()
    window_kev = np.array([limits["peak_low_kev"], limits["peak_high_kev"]])
    kept, expected = (_pairs_kept(each, sigma_kev, window_kev) if each.any() else None for each in (prompt, simulated))
    if kept and expected:
        change = _relative(kept, expected)
        if change.differs_from(0, _PAIRS_KEPT, _SIGNIFICANT):
            text = f"the spectrum has {kept.value:.0%} of its photopeak pairs in the window, not {expected.value:.0%}"
            cause = "The likely cause is the energies' scale or resolution: run trio calibrate"
            _enter(account, "photopeak-mismatch", text, cause, change=change.value)
            return
    found, modelled = _scatter(prompt, delayed, sigma_kev), _scatter(simulated, 0 * simulated, sigma_kev)
    if not modelled.value > 3 * modelled.error:
        return  # as above a clinical threshold
    excess = _relative(found, modelled)
    text = f"just below the photopeak there is {1 + excess.value:.2f} times the scatter that is simulated"
    account.note(text, scatter_ratio=1 + excess.value)
    if excess.differs_from(0, _SCATTER, _SIGNIFICANT):
        more = "matter that the mu-map lacks, such as a body, a bed or a housing; or a worse resolution than stated"
        less = "a mu-map with more matter than there was; or a better resolution than stated"
        is_slight = pairs.monte_carlo.body.is_air and not excess.differs_from(0, _SCATTER_IN_AIR, _SIGNIFICANT)
        cause = f"The likely cause is {more if excess.value > 0 else less}"
        code = "little-matter" if is_slight else "scatter-mismatch"
        _enter(account, code, text, cause, scatter_ratio=1 + excess.value)
