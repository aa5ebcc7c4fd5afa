"""Which sources are read together as one run, which apart, and which not at all."""

import dataclasses
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..coincidences import overlap
from ..coincidences.calibration import Calibration
from ..coincidences.steps import look_like_steps
from ..formats.producers import gate9
from ..formats.producers.sources import EventSource, HitSource, Origin, Source
from ..physics.detector import default_window_ps
from ..values.account import Account
from ..values.errors import InputError
from ..values.hits import HitKind, Hits, Stage, label
from ..values.scanner import Scanner
from .inputs import Input, Opener


@dataclass(frozen=True, eq=False)
class Part:
    """One source of an input, described so that its file can be closed. Only hits have a kind."""

    input: Input
    index: int
    share: float  # of the input's bytes
    holds: type[Source]
    origin: Origin
    raw: bool = False  # a detector's raw view, with no labels of o-Ps
    kind: HitKind | None = None
    sample: Hits | None = None


Run = list[Part]


def first_hits(source: HitSource) -> Hits | None:
    batches: Any = source.read(Account(), {})
    with closing(batches):
        return next((hits for hits, _ in batches if len(hits)), None)


def _describe(source: Source, scanner: Scanner, compared: bool) -> tuple[bool, HitKind | None, Hits | None]:
    if not isinstance(source, HitSource):
        return isinstance(source, EventSource) and source.raw, None, None
    kind, raw, sample = source.kind, source.kind.raw, None
    in_doubt = kind.may_be_singles and kind.stage == Stage.LOOSE_STEPS
    if (compared or in_doubt or kind.may_be_labelled) and (first := first_hits(source)) is not None:
        if kind.by_crystal_id:
            first = Calibration(source.origin.scanner or scanner, kind, Account(), "")(first)
        sample = overlap.sample_of(first)
        other = np.logical_and(label(first, "not_ortho"), np.logical_not(label(first, "prompt")))
        raw &= not (label(first, "ortho").any() or other.any())  # the columns can be all unset
        if in_doubt and not look_like_steps(sample, source.origin.scanner or scanner):
            kind = dataclasses.replace(kind, stage=Stage.SINGLES, missing_ids="")
    return raw, kind, sample


def parts_of(given: Input, opener: Opener, scanner: Scanner, account: Account, alone: bool) -> list[Part]:
    """An input that is `alone` needs no sample to be compared with others."""
    with opener.sources(given, account) as sources:
        compared = not alone or len(sources) > 1
        return [
            Part(given, index, 1 / len(sources), type(source), source.origin, *_describe(source, scanner, compared))
            for index, source in enumerate(sources)
        ]


def without_ids(part: Part) -> Part:
    """Singles with event ids, to be read by their times alone."""
    if part.kind is None or part.kind.stage != Stage.SINGLES or part.kind.by_entry:
        return part
    return dataclasses.replace(part, kind=dataclasses.replace(part.kind, has_ids=False))


def _without_repeats(parts: list[Part], ids: str, window_ps: float, account: Account) -> list[Part]:
    """Of two that show the same decays at different stages, the better. Of two at one stage, the user must choose."""
    sampled = [(part, part.kind, part.sample) for part in parts if part.kind and part.sample is not None]
    dropped = set()
    pairs = overlap.same_decays([sample for _, _, sample in sampled], window_ps) if len(sampled) > 1 else []
    for pair in sorted(pairs, key=lambda pair: sampled[pair[0]][1].stage == sampled[pair[1]][1].stage):
        better, worse = sorted((sampled[k] for k in pair), key=lambda each: each[1].stage.value)
        (kept, kept_kind, kept_sample), (other, other_kind, other_sample) = better, worse
        both = f"{kept.origin.where} and {other.origin.where} show the same decays"
        one_file = kept.input is other.input
        if other in dropped or (ids == "per-file" and not one_file):
            continue
        if kept_kind.stage != other_kind.stage:
            account.warn(f"{both}, so only the first was read")
            dropped.add(other)
        elif kept_kind.stage != Stage.SINGLES and not overlap.are_copies(kept_sample, other_sample):
            continue  # the steps of one photon can lie in two detectors
        elif one_file:
            raise InputError(f"{both}, as the stages of a digitizer do; pick one with --tree", "tree")
        elif overlap.are_copies(kept_sample, other_sample):
            account.warn(f"{both}: they begin with the very same hits, and both were read, so those count twice")
        else:
            raise InputError(f"{both}, as the stages of a digitizer do; give only one, or pass --ids per-file", "ids")
    return [part for part in parts if part not in dropped]


def _belong_together(first: Part, second: Part, window_ps: float) -> bool:
    """Of two whose names say so."""
    if first.kind is None or first.kind != second.kind or first.kind.by_entry:
        return False
    if first.sample is None or second.sample is None:
        return True
    if overlap.each_has_whole_decays(first.sample, second.sample, window_ps):
        return False
    return first.kind.has_ids or not overlap.never_coincide(first.sample, second.sample, window_ps)


def _shared(parts: list[Part]) -> list[Run]:
    hits = [part for part in parts if part.kind and not part.kind.by_entry]
    if (
        len(
            {
                (part.kind.has_ids, part.kind.stage, part.kind.by_crystal_id, part.kind.in_groups)
                for part in hits
                if part.kind
            }
        )
        > 1
    ):
        names = ", ".join(dict.fromkeys(str(part.input.path) for part in hits))
        raise InputError(f"{names}: these differ in layout; pass --ids per-file", "ids")
    return [hits] * bool(hits) + [[part] for part in parts if part not in hits]


def _with_boards_joined(runs: list[Run], window_ps: float) -> list[Run]:
    """Each board of a scanner may write a file of its own, on one clock."""
    of_singles = [run for run in runs if (kind := run[0].kind) and not kind.has_ids and kind.stage == Stage.SINGLES]
    samples = {k: run[0].sample for k, run in enumerate(of_singles) if run[0].sample is not None}
    if len(samples) < 2:
        return runs
    first_of: dict[object, Run] = {}
    for k, board in zip(samples, overlap.boards(list(samples.values()), window_ps), strict=True):
        run = of_singles[k]
        if (first := first_of.setdefault((board, run[0].kind), run)) is not run:
            first += run
            run.clear()
    return [run for run in runs if run]


def runs_of(parts: Sequence[Part], ids: str, scanner: Scanner, account: Account) -> list[Run]:
    """In the order of each run's first part."""
    if len(parts) == 1:
        return [list(parts)]
    window = default_window_ps(scanner)
    kept = _without_repeats(list(parts), ids, window, account)
    if ids == "shared":
        return _shared(kept)
    in_folder: dict[object, set[str]] = {}
    for part in kept:
        in_folder.setdefault(part.input.path.parent, set()).add(part.input.path.name)
    runs: list[Run] = []
    by_name: dict[object, list[Run]] = {}
    for part in kept:
        path = part.input.path
        name = path if ids == "per-file" else path.with_name(gate9.run_name(path.name, in_folder[path.parent]))
        related = by_name.setdefault(name, [])
        run = next((run for run in related if _belong_together(run[0], part, window)), None)
        if run is None:
            related.append(run := [])
            runs.append(run)
        run.append(part)
    return _with_boards_joined(runs, window) if ids == "auto" else runs
