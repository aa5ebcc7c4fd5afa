"""One pass over some inputs, as runs that are read a block at a time."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ..chain.conditions import Conditions, RunPlan, Stamps
from ..chain.photons import may_wrap
from ..coincidences import ordering
from ..formats.containers.limits import Limits
from ..formats.options import ReadOptions
from ..formats.producers.sources import Clock, HitSource, VertexSource
from ..physics.detector import default_window_ps
from ..values.account import Account
from ..values.codes import Results
from ..values.errors import InputError
from ..values.events import Events
from ..values.progress import checkpoint
from ..values.scanner import Scanner
from ..values.scanner_values import DEFAULT_SCANNER, ScannerLike, as_scanner, assumptions
from .opening import Input, Opener, inputs_of
from .runs import Dataset, Run, check_crystal_ids, datasets_of, in_long_blocks, runs_of, without_ids
from .survey import Span, Survey, follows, rows_to_hold, surveyed, whole_span


class OpenRun(NamedTuple):
    plan: RunPlan
    datasets: Run  # in the order of the plan's sources


class Reader(Conditions):
    def __init__(self, inputs: list[Input], opener: Opener, default: Scanner = DEFAULT_SCANNER) -> None:
        self.inputs, self._opener, self._default, account = inputs, opener, default, Account()
        account.hide_folders_of(each.path for each in inputs)
        self._datasets = datasets_of(inputs[0], opener, default, account, alone=len(inputs) == 1)
        self.first, self._of_first_input = self._datasets[0], len(self._datasets)
        origin = self.first.origin
        super().__init__(origin.scanner or default, opener.options, origin.metadata, origin.no_energies, account)
        self.duration_s = self.duration_s if len(inputs) == 1 else None
        self.holds_vertices, self.knows_scanner = self.first.holds is VertexSource, origin.scanner is not None
        self.is_given_scanner = opener.scanner is not None
        self.ignores_ids = False  # a caller who needs singles in time order, though they have event ids, sets this
        self.on_progress: Callable[[float], None] = lambda _: None  # hears of each stretch of bytes read
        self._surveys: dict[Dataset, Survey] = {}

    @classmethod
    def of_inputs(cls, inputs: Any, scanner: ScannerLike | None, options: dict[str, Any]) -> "Reader":
        """From paths, a table, events or a simulated scan."""
        opener = Opener(None if scanner is None else as_scanner(scanner), ReadOptions(**options))
        return cls(inputs_of(inputs, opener.options), opener)

    @classmethod
    def of_body(
        cls, body: bytes | Events, scanner: Scanner | None, default: Scanner, options: ReadOptions, limits: Limits
    ) -> "Reader":
        return cls([Input(Path("body"), body)], Opener(scanner, options, limits), default)

    def guard(self, results: Results) -> None:
        """From now on, refuse a finding that would spoil these results, unless the options accept it."""
        self.account.guard(results, self.options.accept)

    @property
    def paths(self) -> list[Path]:
        return [each.path for each in self.inputs]

    @property
    def size(self) -> int:
        return sum(each.size for each in self.inputs)

    def _check_alike(self, dataset: Dataset) -> None:
        path, first, origin = dataset.input.path, self.paths[0], dataset.origin
        if (origin.scanner or self._default) != self.scanner:
            raise InputError(f"{path}: its scanner differs from that of {first}; pass --scanner, or read them apart")
        if self.holds_vertices and dataset.holds is not VertexSource:
            raise InputError(f"{path}: it holds events, but {first} holds vertices; give one kind")
        if origin.no_energies and not self.no_energies:
            raise InputError(f"{origin.no_energies}, though {first} has energies")
        self.account.enter(*assumptions(origin.scanner or self.scanner))
        self.take_metadata(str(path), origin.metadata)

    def _clock(self, dataset: Dataset) -> Iterator[Clock]:
        with self._opener.sources(dataset.input, Account()) as sources:
            source = sources[dataset.index]
            assert isinstance(source, HitSource) and source.clock
            yield from source.clock()

    def _spans(self, run: Run) -> list[Span]:
        for each in run:
            if each not in self._surveys:
                wraps, window_ps = (
                    bool(each.kind and may_wrap(each.kind, self.options)),
                    default_window_ps(self.scanner),
                )
                self._surveys[each] = surveyed(partial(self._clock, each), wraps, window_ps)
        return [span for each in run for span in self._surveys[each].spans]

    def _joined_in_time(self, runs: list[Run]) -> list[Run]:
        """Files of singles that follow each other in time are one run, whatever their names."""
        in_time = [run for run in runs if run[0].can_be_surveyed]
        if len(in_time) < 2 or self.options.ids != "auto":
            return runs
        joined: list[Run] = []
        last: Span | None = None
        for span, run in sorted(((whole_span(self._spans(run)), run) for run in in_time), key=lambda each: each[0].low):
            if last and run[0].kind == joined[-1][0].kind and follows(span, last):
                joined[-1] = joined[-1] + run
            else:
                joined.append(run)
            last = span
        by_first = {run[0]: run for run in joined}
        return [by_first.get(run[0], run) for run in runs if run[0] in by_first or run not in in_time]

    def opened(self, run: Run, may_try: bool = False) -> OpenRun:
        """If the caller `may_try` again, one file of singles is taken to be nearly in order, and read only once."""
        first, paths = run[0], list(dict.fromkeys(each.input.path for each in run))
        held_rows: int | None = ordering.RUN_ROWS // 2
        is_a_trial = may_try and len(run) == 1 and first.can_be_surveyed and first not in self._surveys
        if first.kind and first.kind.has_ids:
            held_rows = None
        elif first.can_be_surveyed and not is_a_trial:
            run = sorted(run, key=lambda each: whole_span(self._spans([each])).low)
            waiting = rows_to_hold(self._spans(run))
            held_rows = None if waiting is None else waiting + ordering.RUN_ROWS // 2
        if len(paths) > 1:
            paths = list(dict.fromkeys(each.input.path for each in run))
            names = ", ".join(path.name for path in paths[:6]) + f" and {len(paths) - 6:,} more" * (len(paths) > 6)
            self.account.note(f"{names} were taken as parts of one run; see --ids")
        sources = tuple(
            Stamps(each.origin.where, True, self._surveys[each].laps)
            if each in self._surveys
            else Stamps(each.origin.where)
            for each in run
        )
        return OpenRun(RunPlan(str(paths[0]), sources, first.kind, run[0].raw, held_rows, is_a_trial), run)

    def runs(self, of_vertices: bool = False) -> list[Run]:
        """In the order of their first inputs."""
        datasets = self._datasets[: self._of_first_input]
        for given in self.inputs[1:]:
            datasets += datasets_of(given, self._opener, self._default, self.account, alone=False)
        self._datasets = datasets
        for each in datasets:
            self._check_alike(each)
            if each.holds is VertexSource and not of_vertices:
                raise InputError(f"{each.origin.where}: no triples: it holds vertices, which trio image can read")
        datasets = list(map(without_ids, datasets)) if self.ignores_ids else datasets
        return self._joined_in_time(runs_of(datasets, self.options.ids, self.scanner, self.account))

    def blocks(self, dataset: Dataset, text_ids: dict[str, int]) -> Iterator[Any]:
        """Its hits, triples or vertices."""
        check_crystal_ids(dataset, self.scanner, self.account)
        with self._opener.sources(dataset.input, self.account) as sources:
            source, done = sources[dataset.index], 0.0
            ids = (text_ids,) if isinstance(source, HitSource) else ()
            for block, share in source.read(self.account, *ids):
                checkpoint()
                yield block
                self.on_progress((share - done) * dataset.share * dataset.input.size)
                done = share

    def read(self, run: OpenRun) -> list[Iterator[Any]]:
        """The blocks of each source, for a chain."""
        sources = [self.blocks(each, run.plan.text_ids) for each in run.datasets]
        return list(map(in_long_blocks, sources)) if run.plan.is_in_time else sources

    def warn_of_idle_options(self) -> None:
        kinds, options = [each.kind for each in self._datasets if each.kind], self.options
        heeded = {"accept", "columns", "isotope", "smear", "energy_window_kev"}
        heeded = heeded.union(*(each.origin.heeds for each in self._datasets))
        heeded |= {"seed"} if options.smear or self.as_measured else set()
        heeded |= {"ids"} if len(kinds) > 1 or options.ids == "per-file" else set()
        heeded |= {"window_ps"} if any(not kind.has_ids for kind in kinds) else set()
        if self.holds_vertices:
            heeded -= {"smear", "energy_window_kev"}
        for name, default in vars(ReadOptions()).items():
            if name not in heeded and getattr(options, name) not in (default, [], ""):
                self.account.find("idle-option", f"--{name.replace('_', '-')} has no effect on this input")

    def require_triples(self) -> None:
        if not self.account.triples:
            raise InputError(f"{', '.join(map(str, self.paths))}: no triples: {self.account.held()}")
