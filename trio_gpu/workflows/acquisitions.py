"""Take an acquisition's batches in. A batch is either on the disk when this returns, or has changed nothing."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ..acquisitions.live import WHERE, LiveScan, options_of, part_of, result_of
from ..acquisitions.parts import Part
from ..acquisitions.record import Content, Opening, Record, Summary, digest_of
from ..acquisitions.snapshot import Snapshot
from ..acquisitions.store import Store
from ..formats.containers.cutting import Cutter
from ..formats.containers.limits import Limits
from ..formats.containers.opening import SERVED, sniff
from ..formats.producers.layout import vocabulary
from ..formats.producers.relay import KEY as RELAYED
from ..formats.producers.sources import HitSource, VertexSource
from ..formats.writers.atomic import sync_folder
from ..inputs.opening import Input, Opener
from ..inputs.pipes import warn_of_rest
from ..inputs.reader import Reader
from ..inputs.runs import Dataset, check_crystal_ids, described, first_block, in_long_blocks
from ..values.account import Account
from ..values.errors import ConflictError, InputError
from ..values.hits import HitKind
from ..values.pairs import ReducedScan
from ..values.progress import checkpoint
from ..values.state import restore, settled
from ..values.stored_findings import as_stored
from .pipeline import Pipeline

_UPLOAD = "upload"  # a file that can only be read whole waits under this name
_MOST_UNPACKED = 8  # times its size
_Reduced = tuple[Record, LiveScan | None, Part | None]


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def open_acquisition(folder: Path, opening: Opening, name: str, key: str) -> None:
    record = Record(opening, Summary(name, key, _now(), _now()))
    LiveScan(record, Content(opening.scanner, HitKind(), True, "", {}), "auto", None)  # to refuse bad options now
    Store.create(folder, record)


def _content_of(dataset: Dataset, opening: Opening) -> Content:
    origin = dataset.origin
    metadata = {name: value for name, value in origin.metadata.items() if name != RELAYED}
    scanner, is_sorted = origin.scanner or opening.scanner, RELAYED in origin.metadata
    return Content(scanner, dataset.kind, dataset.raw, origin.no_energies, metadata, is_sorted)


def _check_alike(source: Any, content: Content, opening: Opening, number: int) -> None:
    def essence(kind: Any) -> Any:
        return kind and (kind.has_ids, kind.by_crystal_id, kind.in_groups, kind.by_entry, kind.is_charge)

    where, recorded, first = f"batch {number}", source.origin.metadata, content.metadata
    if essence(source.kind if isinstance(source, HitSource) else None) != essence(content.kind):
        raise InputError(f"{where} holds other columns than the first, or triples in place of singles", "body")
    if source.origin.no_energies and not content.no_energies:
        raise InputError(f"{source.origin.no_energies}, though the first batch has energies", "body")
    for name, is_given in (("scanner", opening.was_given), ("isotope", opening.reading.isotope)):
        if not is_given and recorded.get(name) and first.get(name) and recorded[name] != first[name]:
            raise InputError(f"{where} records another {name} than the first; open an acquisition for each scan", name)


class Acquisition:
    """Only one thread at a time may add to it or close it. Any thread may take a snapshot."""

    def __init__(self, folder: Path, backend: str, threads: int | None) -> None:
        self._store, self._running = Store(folder), (backend, threads)
        self._live: LiveScan | None = None  # as of the record, or else None
        self._committing = threading.Lock()
        self._take_up(self._store.load())

    def _take_up(self, record: Record) -> None:
        self.snapshot = Snapshot(self._store, record, *self._running)

    @property
    def record(self) -> Record:
        return self.snapshot.record

    def is_current(self) -> bool:
        """Another service may share the folder, and a commit that reported an error may yet have reached the disk."""
        if not self._committing.acquire(blocking=False):
            return True
        try:
            return self._store.summary() == self.record.summary
        finally:
            self._committing.release()

    def _commit(self, record: Record, part: Part | None, **changes: Any) -> None:
        summary = record.summary
        record = replace(
            record, summary=replace(summary, changed_at=_now(), parts=summary.parts + bool(part), **changes)
        )
        with self._committing:
            self._store.commit(self.record, record, part)
            self._take_up(record)

    def _opener(self, record: Record, limits: Limits) -> Opener:
        opening, content = record.opening, record.content
        known = content.scanner if content else opening.scanner if opening.was_given else None
        return Opener(known, opening.reading, limits)

    def _reduced(self, record: Record, live: LiveScan | None, batch: bytes, limits: Limits) -> _Reduced:
        number, opened, rows = record.summary.next_batch, Account(), 0
        given, content = Input(Path(f"batch {number}"), batch), record.content
        with self._opener(record, limits).sources(given, opened) as sources:
            source = sources[0]
            if len(sources) > 1 or isinstance(source, VertexSource):
                raise InputError(f"{given.path} must hold one table, of singles, hits or triples", "body")
            if content is None and first_block(source) is None:
                return record, live, None
            if content is None:
                dataset = described(given, sources, 0, record.opening.scanner, compared=False)
                content = _content_of(dataset, record.opening)
                check_crystal_ids(dataset, content.scanner, opened)
            _check_alike(source, content, record.opening, number)
            live = live or LiveScan(record, content, *self._running)
            live.account.add(opened if record.content is None else Account())

            def blocks(account: Account) -> Iterator[Any]:
                nonlocal rows
                text_ids: dict[str, int] = {}
                for block, _ in (
                    source.read(account, text_ids) if isinstance(source, HitSource) else source.read(account)
                ):
                    if text_ids:
                        raise InputError("hits that come in batches need whole numbers as their event ids", "body")
                    checkpoint()
                    rows += len(block)
                    yield block

            read = blocks(live.account)
            part = live.push(in_long_blocks(read) if live.plan.is_in_time else read, ends=False)
        counted: dict[str, Any] = {
            "rows_received": record.summary.rows_received + rows,
            "triples": live.account.triples,
        }
        summary = replace(record.summary, **counted, history=record.summary.with_point(*live.progress))
        return (
            replace(record, summary=summary, content=content, state=record.state | {"chain": settled(live)}),
            live,
            part,
        )

    def _cutter(self, limits: Limits) -> Cutter:
        cutter = Cutter(WHERE, vocabulary(self.record.opening.reading, WHERE), limits.most_bytes / 2)
        if "cutter" in self.record.state:
            restore(cutter, self.record.state["cutter"])
        return cutter

    def _keep_whole(self, data: bytes, end: int) -> None:
        """What a failed attempt left beyond the acknowledged bytes is overwritten."""
        with open(self._store.folder / _UPLOAD, "r+b" if end > len(data) else "wb") as file:
            file.truncate(file.seek(end - len(data)))
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        sync_folder(self._store.folder)

    def _cut(self, data: bytes, limits: Limits) -> tuple[Record, bytes | None]:
        record, cutter = self.record, self._cutter(limits)
        batch, received = cutter.push(data, ends=False), record.summary.bytes_received + len(data)
        if cutter.kind == "whole":
            self._keep_whole(cutter.taken(), received)
        summary = replace(record.summary, bytes_received=received, is_kept_whole=cutter.kind == "whole")
        return replace(record, summary=summary, state=record.state | {"cutter": settled(cutter)}), batch

    def _is_new(self, number: int, digest: str, is_part: bool) -> bool:
        summary = self.record.summary
        if number < summary.next_batch and self._store.digest(number) != digest:
            raise ConflictError(f"batch {number} came before, with other content; the next is {summary.next_batch}")
        if number < summary.next_batch:
            return False
        if summary.is_closed:
            raise ConflictError("the acquisition is closed, and takes no more batches")
        if number > summary.next_batch:
            raise ConflictError(f"batch {number} skips ahead; the next is {summary.next_batch}")
        if summary.next_batch and is_part != ("cutter" in self.record.state):
            raise ConflictError("an acquisition takes either batches or the parts of one file, but not both")
        return True

    def add(self, number: int, data: bytes, is_part: bool, limits: Limits, check_room: Callable[[], None]) -> bool:
        """`data` is a table, or if it `is_part` the next bytes of one file. False for a repeat."""
        if not self._is_new(number, digest := digest_of(data), is_part):
            return False
        check_room()
        live, self._live, part = self._live, None, None
        record, batch = self._cut(data, limits) if is_part else (self.record, data)
        if batch:
            record, live, part = self._reduced(record, live, batch, limits)
        self._commit(record, part, next_batch=number + 1, last_digest=digest)
        self._live = live
        return True

    def _read_whole(self, limits: Limits) -> tuple[Record, Part | None]:
        record, path, parts = self.record, self._store.folder / _UPLOAD, 0
        most_bytes = max(limits.most_bytes, _MOST_UNPACKED * record.summary.bytes_received)
        with path.open("rb") as file:
            if (container := sniff(file)) not in SERVED:
                raise InputError(f"the service does not read {container} files; trio send reads and sends them", "body")
        opener = self._opener(record, Limits(most_bytes))
        reader = Reader([Input(Path(WHERE), path)], opener, record.opening.scanner)
        pipeline = Pipeline(reader, **options_of(record, reader.scanner, *self._running))
        for parts, (_, found) in enumerate(pipeline.chunks(), 1):
            self._store.stage(record.summary, parts - 1, part_of([found], ReducedScan()) or Part(None, None))
        result = result_of(pipeline, (judge.no_triples for judge in pipeline.judges))
        summary = replace(record.summary, parts=parts, rows_received=reader.account.rows_read)
        record = replace(record, summary=summary, content=_content_of(reader.first, record.opening), result=result)
        return record, part_of([], pipeline.reduced)

    def _take_last_bytes(self, limits: Limits) -> Account:
        """Of a file in parts. Gives what there is to say of them."""
        record, cutter, said = self.record, self._cutter(limits), Account()
        batch, part, changes = cutter.push(b"", ends=True), None, {}
        if cutter.kind == "whole" and not record.summary.is_kept_whole:
            self._keep_whole(cutter.taken(), record.summary.bytes_received)
            changes = {"is_kept_whole": True}
        try:
            record, _, part = self._reduced(record, None, batch, limits) if batch else (record, None, None)
        except InputError as error:
            said.find("cut-short", f"{WHERE}: it was cut short, and its last line could not be read ({error})")
            return said
        if batch or changes:
            self._commit(replace(record, state=record.state | {"cutter": settled(cutter)}), part, **changes)
        warn_of_rest(cutter, said)
        return said

    def close(self, limits: Limits) -> None:
        self._live = None
        if not self.record.summary.is_closed:
            said = self._take_last_bytes(limits)
            if self.record.summary.is_kept_whole:
                record, part = self._read_whole(limits)
            else:
                result, part = Snapshot(self._store, self.record, *self._running).ended
                result.account.add(said)
                described = result.metadata | as_stored(result.account.findings)
                record = replace(self.record, result=replace(result, metadata=described))
            assert record.result
            self._commit(replace(record, state={}), part, is_closed=True, triples=record.result.account.triples)
        with suppress(OSError):
            (self._store.folder / _UPLOAD).unlink(missing_ok=True)
            self._store.give_back_space()
