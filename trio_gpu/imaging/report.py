"""What a model says of its scan: the shares of its backgrounds, and what it could not correct."""

import numpy as np

from ..values.account import Account
from ..values.codes import MOST_BIAS
from .activity import Activity
from .model import CROSSTALK, Model
from .samples import NAMES, bystander_survival, live_fractions

_TISSUE_FRACTION, _PILOT_DECAYS = 0.005, 1_500_000


def _check_two_photon_decays(model: Model, account: Account) -> None:
    """Without pairs, the number of two-photon decays is unknown, so those that pass cannot be taken off."""
    at_tissue = Activity([(model.activity / _TISSUE_FRACTION, model.grid)])
    passing = model.monte_carlo.events(at_tissue, 2, 3, _PILOT_DECAYS, 0).count(model.grid)
    if (share := min(passing / model.sample.count(model.grid), 1)) > MOST_BIAS:
        account.find(
            "two-photon-decays",
            f"in this scanner two-photon decays pass the selection: if {_TISSUE_FRACTION:.1%} of decays give three "
            f"photons, they are up to {share:.0%} of the triples",
            "To correct for them, give the singles, or the .pairs file of trio reconstruct --pairs",
            share=share,
        )


def _check_veto(triples: Model, account: Account) -> None:
    """Release 0.1.0 stored the delayed triples that the veto of bystanders should have removed."""
    acquired, accidentals = triples.monte_carlo.acquired, triples.sample.accidentals
    reduced = acquired.reduced
    if accidentals is None or reduced.vetoed_singles >= reduced.singles:
        return
    too_many = (1 - reduced.vetoed_singles / reduced.singles) * (1 - bystander_survival(acquired))
    bias = too_many * accidentals.count(triples.grid) / max(triples.genuine_count, 1)
    if bias > MOST_BIAS:
        text = f"release 0.1.0 sorted this scan, and its delayed windows take about {bias:.0%} too much off the triples"
        account.find("no-veto", text, "reconstruct its singles again", bias=bias)


def report_backgrounds(model: Model, account: Account) -> None:
    what, events = NAMES[model.sample.photons], max(model.sample.count(model.grid), 1)
    shares = {name: max(term.count(model.grid), 0) / events for name, term in model.backgrounds.items()}
    text = f"scatter is an estimated {shares.pop('scatter'):.1%}"
    text += "".join(f", {name} are {share:.1%}" for name, share in shares.items())
    if (isotope := model.monte_carlo.acquired.isotope) and isotope.prompt_kev:
        text += ", each with those that a prompt photon joined"
    account.note(f"of the {what} in and around the field of view, {text}; these are corrected for")
    if model.sample.photons == 3:
        _check_veto(model, account)
    if model.sample.accidentals is None:
        account.note(
            f"accidentals are not corrected among the {what}: this input cannot give delayed windows, which need "
            "singles with no ids under the standard selection, or the .pairs file made from them"
        )


def report(model: Model, account: Account) -> None:
    acquired, photons = model.monte_carlo.acquired, model.sample.photons
    report_backgrounds(model, account)
    recorded = acquired.reduced.singles_by_block
    if recorded.any() and (live := live_fractions(acquired)) is not None:
        lost = 1 - recorded.sum() / (recorded / np.maximum(live[: len(recorded)], 1e-3)).sum()
        account.note(f"dead time cost {lost:.1%} of the singles, which is corrected for")
    elif acquired.scanner.dead_time_ns:
        account.find(
            "dead-time",
            f"the scanner's dead time of {acquired.scanner.dead_time_ns:g} ns is not corrected for",
            "that needs singles with no ids, or the .pairs file made from them with this scanner",
        )
    if photons == 3 and acquired.windowed and CROSSTALK[3] not in model.others:
        _check_two_photon_decays(model, account)
