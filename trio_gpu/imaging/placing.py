"""Put the body's map in its place: where it was given, or where the pairs show it to belong."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from ..physics.body import Body
from ..values.account import Account
from ..values.errors import InputError
from ..values.findings import Finding, RefusedError
from .alignment import Simulator, aligned
from .options import ImageOptions
from .samples import Acquired, pair_sample, threshold_of

_Result = TypeVar("_Result")
_ALIGNING_VISITS = 3e10  # about what the alignment costs, as voxel visits
_ALIGNMENT_MENDS = ("misplaced-map", "axes-in-doubt")


def _aligned(acquired: Acquired, options: ImageOptions, account: Account) -> tuple[Body, list[Finding]]:
    assert options.body is not None
    if options.most_visits < _ALIGNING_VISITS:
        raise InputError("aligning the map is more work than is allowed; use the command line", "align_map")
    pairs, threshold_kev = pair_sample(acquired, "align_map"), threshold_of(acquired, options, account)
    return aligned(options.body, Simulator(pairs, acquired, threshold_kev, options))


def _mended(
    refusal: RefusedError, acquired: Acquired, options: ImageOptions, account: Account
) -> tuple[Body, list[Finding]]:
    """Return the aligned body and its findings. Raise the refusal again unless the pairs settle its place."""
    assert options.body is not None
    try:
        body, findings = _aligned(acquired, options, account)
    except InputError:
        raise refusal from None
    doubts = {finding.code for finding in findings}
    is_misplaced = refusal.finding.code == "misplaced-map"
    if "unsure-shift" in doubts or ("unsure-mirroring" in doubts and not is_misplaced):
        raise refusal
    if body.placement.axes_text == options.body.placement.axes_text:  # nothing speaks against the given axes
        findings = findings[:1]
    cause = "the pairs showed it out of place" if is_misplaced else "its axes were in doubt"
    return body, [replace(findings[0], text=f"{findings[0].text}. That was done because {cause}"), *findings[1:]]


def with_map_in_place(
    make: Callable[[ImageOptions], _Result], acquired: Acquired, options: ImageOptions, account: Account
) -> _Result:
    """Return what `make` gives with the map in its place. All events must have been read.

    If the result is refused for where the map lies, the map is aligned and the result is made again.
    """

    def made_with(body: Body, of_alignment: list[Finding]) -> _Result:
        own = [finding for finding in body.findings if not (of_alignment and finding.code == "axes-in-doubt")]
        account.enter(*own, *of_alignment)
        return make(replace(options, body=body, align_map=bool(of_alignment)))

    if options.body is None:
        return make(options)
    if options.align_map:
        return made_with(*_aligned(acquired, options, account))
    findings_before = list(account.findings)
    try:
        return made_with(options.body, [])
    except RefusedError as refusal:
        if refusal.finding.code not in _ALIGNMENT_MENDS or options.body.mu_map is None:
            raise
        account.findings[:] = findings_before
        mended = _mended(refusal, acquired, options, account)
    return made_with(*mended)
