"""Many inputs, one output part each: here in turn, or on Dask."""

import hashlib
import json
import logging
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from .. import backends
from ..formats.options import ReadOptions
from ..formats.pairs import ENDING
from ..formats.writers.atomic import check_output, remove_partials, whole_file
from ..formats.writers.tables import WRITERS
from ..inputs.opening import Input, Opener, Paths, input_paths
from ..inputs.runs import datasets_of, runs_of
from ..values.account import Account, account_from
from ..values.checks import one_of, whole_number
from ..values.codes import Results
from ..values.errors import BackendError, InputError, MissingExtraError, ServiceError, need
from ..values.pairs import DEFAULT_MOST_PAIRS, PAIRS_PER_TRIPLE
from ..values.presets import PRESETS
from ..values.progress import progress_bar
from ..values.scanner_values import as_scanner
from .batch import warn_of
from .vertex_files import pipeline_for, write_vertices

_HOW_ONLY = ("backend", "threads", "client", "accept")  # options that do not change what a part holds
_CONNECT_SECONDS = 15
_RECEIPT_VERSION = 1
_SPARE_PAIRS = 4
_INPUT_FAULTS = (InputError, BackendError, ServiceError, MissingExtraError, OSError)


@dataclass(frozen=True)
class _Part:
    inputs: list[Path]
    output: Path
    options: dict[str, Any]
    pairs: bool | None  # None: wherever the sorter runs
    most_pairs: int
    pairs_per_triple: int

    @property
    def _pairs_file(self) -> Path:
        """Readers of a folder of Parquet files pass over a name that starts with an underscore."""
        return self.output.with_name(f"_{self.output.name.rpartition('.vertices.')[0]}{ENDING}")

    @property
    def _receipt(self) -> Path:
        return self.output.with_name(f".{self.output.name}.done")

    def _fingerprint(self) -> dict[str, Any]:
        inputs = [[path.name, path.stat().st_size, path.stat().st_mtime_ns] for path in self.inputs]
        options = {key: repr(value) for key, value in self.options.items() if key not in _HOW_ONLY}
        for name in ("select", "isotope"):  # as in the receipts of before there was one
            if options.get(name) == "None":
                del options[name]
        return {
            "format_version": _RECEIPT_VERSION,
            "inputs": inputs,
            "options": options,
            "bytes": self.output.stat().st_size,
        }

    def finished(self) -> Account | None:
        """The part's account, if it stands whole from the same inputs and options."""
        try:
            receipt = json.loads(self._receipt.read_bytes())
            account = account_from(receipt.pop("account"))
            needs_pairs = self.pairs or (self.pairs is None and account.singles)
            has_pairs = self._pairs_file.is_file() or not needs_pairs
            return account if receipt == self._fingerprint() and has_pairs else None
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None

    def run(self) -> Account | str:
        """The account, or why this input failed. One bad input must not stop the others."""
        try:
            self._receipt.unlink(missing_ok=True)
            pipeline = pipeline_for(self.inputs, **self.options)
            wanted = pipeline.sorts_singles if self.pairs is None else self.pairs
            pipeline.reduced.most_pairs, pipeline.reduced.pairs_per_triple = (
                self.most_pairs * wanted,
                self.pairs_per_triple,
            )
            account = write_vertices(pipeline, self.output, self._pairs_file if wanted else None, None, False)
            with whole_file(self._receipt) as file:
                file.write(json.dumps(self._fingerprint() | {"account": account.stored()}).encode())
        except _INPUT_FAULTS as error:
            return str(error)
        return account


def _groups(paths: list[Path], options: dict[str, Any], account: Account) -> list[list[Path]]:
    """The files of each run. One that cannot be opened stands alone, and fails in its turn."""
    reading = ReadOptions(**{each.name: options[each.name] for each in fields(ReadOptions) if each.name in options})
    account.guard(Results.VERTICES, reading.accept)
    account.hide_folders_of(paths)
    if reading.ids != "auto":
        return [sorted(paths)] if reading.ids == "shared" else [[path] for path in paths]
    opener, scanner = Opener(options.get("scanner"), reading), options.get("scanner") or PRESETS["quadra"]
    parts, group_of = [], {}
    for path in paths:
        try:
            parts.append(datasets_of(Input(path), opener, scanner, Account(), alone=len(paths) == 1)[0])
        except _INPUT_FAULTS:
            group_of[path] = [path]
    for run in runs_of(parts, reading.ids, scanner, account):
        group_of[run[0].input.path] = sorted(part.input.path for part in run)
    return [group_of[path] for path in paths if path in group_of]


def _plan(paths: list[Path], folder: Path, part_format: str, options: dict[str, Any], account: Account) -> list[_Part]:
    """A part may keep several times its even share of the pairs, so that the whole can still be thinned evenly."""
    pairs, given = options.pop("pairs", None), options.pop("most_pairs", None)
    most_pairs = DEFAULT_MOST_PAIRS if given is None else whole_number("most_pairs", given, 1)
    per_triple = 2 * PAIRS_PER_TRIPLE if given is None else 0
    groups = _groups(paths, options, account)
    total_bytes = sum(path.stat().st_size for path in paths)
    stems = [Path(group[0].name.removesuffix(".gz")).stem for group in groups]
    parts = []
    for group, stem in zip(groups, stems, strict=True):
        if stems.count(stem) > 1:
            stem += "-" + hashlib.sha256(os.fsencode(group[0])).hexdigest()[:8]
        share = min(1, _SPARE_PAIRS * sum(path.stat().st_size for path in group) / max(total_bytes, 1))
        output = folder / f"{stem}.vertices.{part_format}"
        parts.append(_Part(group, output, options, pairs, min(most_pairs, int(share * most_pairs) + 1000), per_triple))
        check_output(parts[-1].output, paths)
    return parts


def _visible_cards() -> str | None:
    return os.environ.get("CUDA_VISIBLE_DEVICES")


def card_turns(visible: Mapping[str, str | None]) -> dict[str, int]:
    """Each Dask worker's number among those of its host that see the same cards, by which they spread over them.

    dask-cuda has already put another card first for each worker.
    """
    seen: Counter[tuple[str, str | None]] = Counter()
    turns = {}
    for address, cards in sorted(visible.items()):
        alike = address.rpartition(":")[0], cards
        turns[address], seen[alike] = seen[alike], seen[alike] + 1
    return turns


def _run_on_worker(part: _Part, turns: dict[str, int]) -> Account | str:
    backends.take_turn(turns.get(need("distributed", "dask").get_worker().address, os.getpid()))
    return part.run()


def _on_dask(parts: list[_Part], scheduler: str | None, workers: int | None) -> Iterator[Account | str]:
    distributed = need("distributed", "dask")
    with ExitStack() as stack:
        address: Any = scheduler
        if scheduler is None:
            options = {"threads_per_worker": 1, "dashboard_address": None, "silence_logs": logging.CRITICAL}
            address = stack.enter_context(distributed.LocalCluster(n_workers=workers, host="127.0.0.1", **options))
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS))
        except (OSError, ValueError) as error:
            raise ServiceError(f"no Dask scheduler answers at {scheduler}") from error
        if not client.nthreads():
            logging.getLogger("trio_gpu").warning("warning: the scheduler has no workers yet; waiting for one")
        turns = card_turns(client.run(_visible_cards))
        futures = {client.submit(_run_on_worker, part, turns, pure=False): part for part in parts}
        for future in distributed.as_completed(futures):
            try:
                yield future.result()
            except Exception as error:  # a lost scheduler, or a part that killed every worker it met
                yield f"{futures[future].inputs[0]}: {type(error).__name__}: {error}"


def run_campaign(
    inputs: Paths,
    folder: str | os.PathLike[str],
    *,
    part_format: str = "parquet",
    scheduler: str | None = None,
    workers: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Account:
    """Reconstruct each input into its own part in `folder`, and skip the parts that are finished.

    `scheduler` is a Dask scheduler's address, and `workers` starts a local cluster. The other
    options are those of `reconstruct_files`. Failed inputs raise one error after the rest are done.
    """
    paths, folder = [path.absolute() for path in input_paths(inputs)], Path(folder).absolute()
    one_of("part_format", part_format, WRITERS)
    if options.pop("plot_selection", None) is not None:
        raise InputError("a campaign draws no picture of the selection; draw it from one input", "plot_selection")
    if workers is not None:
        whole_number("workers", workers, 1)
        options["threads"] = options.get("threads") or 1
    if options.get("scanner") is not None:
        options["scanner"] = as_scanner(options["scanner"])
    if (scheduler or workers) and (options.get("client") or (scheduler and workers)):
        raise InputError("choose one of a scheduler, local workers and a service's URL")
    folder.mkdir(parents=True, exist_ok=True)
    total, todo, failures = Account(), [], []
    parts = _plan(paths, folder, part_format, options, total)
    for part in parts:
        if account := part.finished():
            total.add(account)
        else:
            todo.append(part)
    results = _on_dask(todo, scheduler, workers) if todo and (scheduler or workers) else map(_Part.run, todo)
    with progress_bar(progress, len(todo), " parts", "campaign") as bar:
        for result in results:
            if isinstance(result, str):
                failures.append(result)
            else:
                total.add(result)
            bar.update()
    for part in todo:
        remove_partials(part.output)
    if failures:
        done = len(parts) - len(failures)
        raise InputError(
            f"{len(failures)} of {len(parts)} parts failed, and {done} are finished: {' | '.join(failures)}"
        )
    total.note(f"{len(todo)} parts written, {len(parts) - len(todo)} skipped as finished")
    warn_of(total.warnings)
    return total
