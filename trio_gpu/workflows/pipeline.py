"""Feeds a reader's runs to their chains."""

import dataclasses
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

from ..chain.fitting import FitChain, Solved
from ..chain.judging import SinglesJudge
from ..chain.reconstructor import Chain, Reconstructor
from ..chain.sorting import SorterChain
from ..coincidences.ordering import OutOfOrder
from ..fit.solver import Fit
from ..inputs.reader import OpenRun, Reader
from ..inputs.runs import Run
from ..values.codes import Results
from ..values.events import no_events
from ..values.findings import Finding
from ..values.progress import progress_bar
from ..values.scanner_values import ScannerLike
from ..values.selection import SelectLike
from ..values.state import restore, state_of
from ..values.vertices import Vertices, join

_LARGE_BYTES = 1 << 22  # enough to be worth a thread that reads ahead
_MOST_IN_MEMORY = 250_000  # triples
NO_PAIRS = Finding(
    "no-pairs",
    "these vertices were sorted from singles, but lack the pairs and delayed windows that correct for accidentals and "
    "two-photon decays",
    "give the singles, or the .pairs file of trio reconstruct --pairs",
)


def _once_all_have_come(chunks: Iterable[Solved]) -> Iterator[Solved]:
    """The same chunks. Beyond the first few, they wait in a temporary file."""
    with ExitStack() as stack:
        first, rows, spilled, file = [], 0, 0, None
        for events, found in chunks:
            if (rows := rows + len(events)) <= _MOST_IN_MEMORY:
                first.append((events, found))
            else:
                file = file or stack.enter_context(tempfile.TemporaryFile(prefix="trio-vertices-"))
                pickle.dump((events, dataclasses.replace(found, scanner=None)), file, pickle.HIGHEST_PROTOCOL)
                spilled += 1
        yield from first
        if file:
            file.seek(0)
            yield from (pickle.load(file) for _ in range(spilled))


@dataclass
class Pipeline(Reconstructor):
    conditions: Reader
    judges: list[SinglesJudge] = field(default_factory=list, init=False)  # of the runs that were sorted

    @property
    def reader(self) -> Reader:
        return self.conditions

    @property
    def sorts_singles(self) -> bool:
        """Whether the first input goes through the sorter."""
        first = self.reader.first
        return first.kind is not None and not first.kind.has_ids and self.selection_for(first.raw) is not None

    def _of_open_run(self, run: OpenRun) -> Iterator[Solved]:
        chain: Chain = self.chain_for(run.plan)
        if isinstance(chain, FitChain):
            chain.reads_ahead = self.reader.size > _LARGE_BYTES
        chunks = self.push(chain, self.reader.read(run), ends=True)
        for events, found in _once_all_have_come(chunks) if run.plan.is_a_trial else chunks:
            yield events, self.stamped(found, chain)
        if isinstance(chain, SorterChain):
            self.judges.append(chain.judge)

    def _of_run(self, run: Run, bar: Any) -> Iterator[Solved]:
        """A trial gives nothing until it has succeeded. What an observer has seen cannot be taken back."""
        before, read_before = state_of(self), bar.n
        try:
            yield from self._of_open_run(self.reader.opened(run, may_try=self.observe is None))
        except OutOfOrder:
            restore(self, before)
            bar.update(read_before - bar.n)
            yield from self._of_open_run(self.reader.opened(run))

    def chunks(self, progress: bool = False) -> Iterator[Solved]:
        """Each chunk with its vertices, entered in the reader's account."""
        reader, account = self.reader, self.reader.account  # `show` must not hold the reader, which holds it

        def show(size: float) -> None:
            bar.set_postfix_str(f"{account.triples:,} triples", refresh=False)
            bar.update(int(size))

        with progress_bar(progress, reader.size or None, "B", "reading") as bar:
            reader.on_progress = show
            for run in reader.runs():
                yield from self._of_run(run, bar)
        reader.warn_of_idle_options()

    def whole(self) -> Vertices:
        """All the vertices at once. An input that has rows but no triples is an error."""
        parts, reader = [found for _, found in self.chunks()], self.reader
        if reader.account.rows_read:
            reader.require_triples()
        found = join(parts or [self.fit(*no_events().arrays)])
        findings = [finding for finding in reader.account.findings if not finding.is_routine]
        if reader.account.singles:
            findings.append(NO_PAIRS)
        return dataclasses.replace(found, threshold_kev=reader.threshold_kev, findings=tuple(findings))


def table_vertices(
    table: Any, scanner: ScannerLike | None, select: SelectLike | None, options: dict[str, Any], reading: dict[str, Any]
) -> Vertices:
    reader = Reader.of_inputs(table, scanner, reading)
    reader.guard(Results.VERTICES)
    found, account = Pipeline(reader, Fit(reader.scanner, **options), select).whole(), reader.account
    if account.left_out and not account.singles:
        left_out = Finding("rows-left-out", f"formed {len(found):,} triples: {account.held()}")
        return dataclasses.replace(found, findings=(*found.findings, left_out))
    return found
