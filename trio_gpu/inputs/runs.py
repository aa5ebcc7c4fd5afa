"""Which sources are read together as one run, which apart, and which not at all."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..coincidences import overlap
from ..coincidences.calibration import Calibration
from ..coincidences.ordering import gathered
from ..coincidences.steps import look_like_steps
from ..formats.containers.table import batch_rows
from ..formats.producers import gate9
from ..formats.producers.sources import EventSource, HitSource, Origin, Source
from ..physics.detector import default_window_ps
from ..values.account import Account
from ..values.errors import InputError
from ..values.hits import HitKind, Hits, Stage, label
from ..values.scanner import Scanner
from .opening import Input, Opener


@dataclass(frozen=True, eq=False)
class Dataset:
    """One source of an input, described so that its file can be closed. Only hits have a kind."""

    input: Input
    index: int
    share: float  # of the input's bytes
    holds: type[Source]
    origin: Origin
    raw: bool = False  # a detector's raw view, with no labels of o-Ps
    kind: HitKind | None = None
    sample: Hits | None = None
    has_clock: bool = False  # its time stamps can be read by themselves

    @property
    def can_be_surveyed(self) -> bool:
        return self.has_clock and self.kind is not None and not self.kind.has_ids


Run = list[Dataset]


def first_block(source: Source) -> Any:
    """None if it has no rows."""
    blocks: Any = source.read(Account(), {}) if isinstance(source, HitSource) else source.read(Account())
    with closing(blocks):
        return next((block for block, _ in blocks if len(block)), None)


def in_long_blocks(blocks: Iterable[Hits]) -> Iterator[Hits]:
    """Each block of singles costs the chain as much as some 100,000 of its rows, so short ones are worth joining."""
    for are_long, alike in itertools.groupby(blocks, lambda hits: len(hits) >= 2 * batch_rows()):
        yield from gathered(alike, 1 if are_long else 3 * batch_rows())


def _describe(source: Source, scanner: Scanner, compared: bool) -> tuple[bool, HitKind | None, Hits | None, bool]:
    if not isinstance(source, HitSource):
        return isinstance(source, EventSource) and source.raw, None, None, False
    kind, raw, sample = source.kind, source.kind.raw, None
    in_doubt = kind.may_be_singles and kind.stage == Stage.LOOSE_STEPS
    if (compared or in_doubt or kind.may_be_labelled) and (first := first_block(source)) is not None:
        if kind.by_crystal_id:
            first = Calibration(source.origin.scanner or scanner, kind, Account(), "", backend=None)(first)
        sample = overlap.sample_of(first)
        other = np.logical_and(label(first, "not_ortho"), np.logical_not(label(first, "prompt")))
        raw &= not (label(first, "ortho").any() or other.any())  # the columns can be all unset
        if in_doubt and not look_like_steps(sample, source.origin.scanner or scanner):
            kind = dataclasses.replace(kind, stage=Stage.SINGLES, missing_ids="")
    return raw, kind, sample, source.clock is not None


def described(given: Input, sources: list[Source], index: int, scanner: Scanner, compared: bool) -> Dataset:
    source = sources[index]
    return Dataset(given, index, 1 / len(sources), type(source), source.origin, *_describe(source, scanner, compared))


def datasets_of(given: Input, opener: Opener, scanner: Scanner, account: Account, alone: bool) -> list[Dataset]:
    """An input that is `alone` needs no sample to be compared with others."""
    with opener.sources(given, account) as sources:
        compared = not alone or len(sources) > 1
        return [described(given, sources, index, scanner, compared) for index in range(len(sources))]


def check_crystal_ids(dataset: Dataset, scanner: Scanner, account: Account) -> None:
    """A ring numbers its crystals only for the files that we wrote of it."""
    if not (dataset.kind and dataset.kind.by_crystal_id):
        return
    recorded = dataset.origin.metadata.get("scanner") or {}
    numbering = [recorded.get(name) for name in ("rings", "crystals_per_ring", "crystals", "layout")]
    if not (scanner.crystals or scanner.layout or numbering == [scanner.rings, scanner.crystals_per_ring, None, None]):
        raise InputError(
            f"{dataset.origin.where}: its hits have channel ids and no positions, so they need a crystal table. Pass "
            '--scanner a TOML file with the line crystals = "TABLE.csv", where the table has the columns crystal, '
            "x_mm, y_mm and z_mm",
            "scanner",
        )
    if scanner.layout and not recorded.get("layout"):
        account.note(
            "the ids were taken to count round each ring from the first side, and then along z; if the scanner's "
            "own differ, give it a crystal table"
        )


def without_ids(dataset: Dataset) -> Dataset:
    """Singles with event ids, to be read by their times alone."""
    if dataset.kind is None or dataset.kind.stage != Stage.SINGLES or dataset.kind.by_entry:
        return dataset
    return dataclasses.replace(dataset, kind=dataclasses.replace(dataset.kind, has_ids=False))


def _without_repeats(datasets: list[Dataset], ids: str, window_ps: float, account: Account) -> list[Dataset]:
    """Of two that show the same decays at different stages, the better. Of two at one stage, the user must choose."""
    sampled = [
        (dataset, dataset.kind, dataset.sample) for dataset in datasets if dataset.kind and dataset.sample is not None
    ]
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
            account.find("same-decays", f"{both}, so only the first was read")
            dropped.add(other)
        elif kept_kind.stage != Stage.SINGLES and not overlap.are_copies(kept_sample, other_sample):
            continue  # the steps of one photon can lie in two detectors
        elif one_file:
            raise InputError(f"{both}, as the stages of a digitizer do; pick one with --tree", "tree")
        elif overlap.are_copies(kept_sample, other_sample):
            text = f"{both}: they begin with the very same hits, as a file and its copy do, so those count twice"
            account.find("duplicate-input", text, "give only one")
        else:
            raise InputError(f"{both}, as the stages of a digitizer do; give only one, or pass --ids per-file", "ids")
    return [dataset for dataset in datasets if dataset not in dropped]


def _belong_together(first: Dataset, second: Dataset, window_ps: float) -> bool:
    """Of two whose names say so."""
    if first.kind is None or first.kind != second.kind or first.kind.by_entry:
        return False
    if first.sample is None or second.sample is None:
        return True
    if overlap.each_has_whole_decays(first.sample, second.sample, window_ps):
        return False
    return first.kind.has_ids or not overlap.never_coincide(first.sample, second.sample, window_ps)


def _shared(datasets: list[Dataset]) -> list[Run]:
    hits = [dataset for dataset in datasets if dataset.kind and not dataset.kind.by_entry]
    if (
        len(
            {
                (dataset.kind.has_ids, dataset.kind.stage, dataset.kind.by_crystal_id, dataset.kind.in_groups)
                for dataset in hits
                if dataset.kind
            }
        )
        > 1
    ):
        names = ", ".join(dict.fromkeys(str(dataset.input.path) for dataset in hits))
        raise InputError(f"{names}: these differ in layout; pass --ids per-file", "ids")
    return [hits] * bool(hits) + [[dataset] for dataset in datasets if dataset not in hits]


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


def runs_of(datasets: Sequence[Dataset], ids: str, scanner: Scanner, account: Account) -> list[Run]:
    """In the order of each run's first dataset."""
    if len(datasets) == 1:
        return [list(datasets)]
    window = default_window_ps(scanner)
    kept = _without_repeats(list(datasets), ids, window, account)
    if ids == "shared":
        return _shared(kept)
    in_folder: dict[object, set[str]] = {}
    for dataset in kept:
        in_folder.setdefault(dataset.input.path.parent, set()).add(dataset.input.path.name)
    runs: list[Run] = []
    by_name: dict[object, list[Run]] = {}
    for dataset in kept:
        path = dataset.input.path
        name = path if ids == "per-file" else path.with_name(gate9.run_name(path.name, in_folder[path.parent]))
        related = by_name.setdefault(name, [])
        run = next((run for run in related if _belong_together(run[0], dataset, window)), None)
        if run is None:
            related.append(run := [])
            runs.append(run)
        run.append(dataset)
    return _with_boards_joined(runs, window) if ids == "auto" else runs
