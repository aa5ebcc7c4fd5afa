"""An open acquisition's chain, taken up from its record."""

from collections.abc import Iterable
from typing import Any

from ..chain.conditions import Conditions, RunPlan, Stamps
from ..chain.reconstructor import Reconstructor
from ..chain.sorting import SorterChain
from ..fit.solver import Fit
from ..formats.pairs import summary_of
from ..formats.schema import vertex_table
from ..values.account import Account
from ..values.pairs import ReducedScan
from ..values.scanner import Scanner
from ..values.scanner_values import assumptions
from ..values.state import restore
from ..values.stored_findings import findings_in
from ..values.vertices import Vertices, join
from .parts import Coincidences, Part
from .record import Content, Record, Result

WHERE = "the acquisition"
HELD_ROWS = 131_072  # at first. They are stored with each batch, so they are few
_HELD_SORTED_ROWS = 8192


def options_of(record: Record, scanner: Scanner, backend: str, threads: int | None) -> dict[str, Any]:
    """Those of a `Reconstructor`. Whatever the batches hold, nothing that they lack is a reason to refuse one."""
    opening, reduced = record.opening, ReducedScan()
    reduced.keep_pairs(opening.most_pairs)
    fit = Fit(scanner, backend=backend, threads=threads, **opening.fit)
    return {"fit": fit, "select": opening.select, "reduced": reduced, "needs_pairs": False, "needs_triples": False}


def part_of(found: list[Vertices], reduced: ReducedScan) -> Part | None:
    """It takes the pairs and the accidentals out of the reduced scan."""
    vertices, (pairs, accidentals) = join(found) if found else None, reduced.taken_rows()
    table = vertices and vertex_table(vertices, vertices.labels)
    coincidences = Coincidences(pairs, reduced.prescale_bits, accidentals) if len(pairs) + len(accidentals) else None
    return Part(table, coincidences) if found or coincidences else None


def result_of(reconstructor: Reconstructor, no_triples: Iterable[str]) -> Result:
    account = reconstructor.conditions.account
    for text in filter(None, no_triples):
        account.find("no-triples", text)
    return Result(account, reconstructor.vertex_metadata(), summary_of(reconstructor.reduced))


class LiveScan:
    KEPT = ("reconstructor", "chain")

    def __init__(self, record: Record, content: Content, backend: str, threads: int | None) -> None:
        self.account = Account()
        conditions = Conditions(
            content.scanner, record.opening.reading, content.metadata, content.no_energies, self.account
        )
        conditions.duration_s = None  # a file's own says nothing of how much of it has come
        conditions.take_metadata(WHERE, content.metadata)
        self.reconstructor = Reconstructor(conditions, **options_of(record, content.scanner, backend, threads))
        held_rows = _HELD_SORTED_ROWS if content.is_sorted else HELD_ROWS
        self.plan = RunPlan(WHERE, (Stamps(WHERE),), content.kind, content.raw, held_rows)
        self.chain = self.reconstructor.chain_for(self.plan)
        if "chain" in record.state:
            restore(self, state := record.state["chain"])
            # Release 0.1.0 stored an account's findings as sentences.
            self.account.findings = list(findings_in(state["reconstructor"]["conditions"]["account"]))
            self.account.enter(*assumptions(content.scanner))

    def push(self, blocks: Iterable[Any], ends: bool) -> Part | None:
        found = [found for _, found in self.reconstructor.push(self.chain, [blocks], ends)]
        return part_of(found, self.reconstructor.reduced)

    def end(self) -> tuple[Result, Part | None]:
        part = self.push([], ends=True)
        no_triples = [self.chain.judge.no_triples] if isinstance(self.chain, SorterChain) else []
        return result_of(self.reconstructor, no_triples), part

    @property
    def progress(self) -> tuple[float, int, int]:
        """The seconds of the scan, the singles and the triples that have been through the sorter."""
        if not isinstance(self.chain, SorterChain):
            return 0, 0, 0
        return self.chain.photons.watch.live_s, self.chain.photons.watch.singles, self.account.triples
