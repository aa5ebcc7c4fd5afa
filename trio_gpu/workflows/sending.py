"""Send a scan to an acquisition, and go on from wherever the service stands."""

import hashlib
import itertools
import json
import os
import secrets
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, NamedTuple
from urllib.parse import quote

import urllib3

from ..acquisitions.record import digest_of
from ..formats.options import ReadOptions
from ..inputs.opening import Input, input_paths
from ..inputs.pipes import PART_BYTES, is_pipe, open_bytes, parts_of
from ..inputs.reader import Reader
from ..values.account import Account, account_from
from ..values.errors import InputError, ServiceError
from ..values.progress import progress_bar
from ..values.scanner import Scanner, stored_values
from ..values.threads import read_ahead, slices
from . import relaying
from .connection import ARROW, Attempt, Body, Connection, arrow_body

BATCH_ROWS = 4_200_000
_ROUTE = "/v1/acquisitions"
_READ_HERE = ("ids", "flip_tof", "columns", "accept")  # or under another name


@dataclass(frozen=True)
class Sent:
    """An acquisition's id on the service, and its account so far."""

    id: str
    account: Account
    is_closed: bool


class _UnderWay(NamedTuple):
    number: int
    body: Body
    rows: int
    attempt: Attempt


def reading_query(options: ReadOptions) -> dict[str, Any]:
    query = {name: value or None for name, value in vars(options).items() if name not in _READ_HERE}
    query["units"] = (options.units if isinstance(options.units, str) else ",".join(options.units)) or None
    query["energy_window_kev"] = options.energy_window_kev and ",".join(map(str, options.energy_window_kev))
    return query | {"column": [f"{ours}={theirs}" for ours, theirs in options.columns.items()]}


def growing_path(inputs: Any, follow: bool) -> Path | None:
    """The one input, if it is a pipe or is to be followed."""
    is_named = isinstance(inputs, str | os.PathLike | list | tuple)
    paths = input_paths(inputs, only_files=False) if is_named else []
    if not (follow or any(map(is_pipe, paths))):
        return None
    if len(paths) != 1:
        raise InputError("a pipe or a growing file must be the only input", "follow")
    return paths[0]


def _identity(given: Input) -> Any:
    """What tells a finished file from any other. Content in memory is new each time."""
    if given.content is not None and not given.path.exists():
        return secrets.token_hex(16)
    return [str(given.path.resolve()), given.path.stat().st_size, given.path.stat().st_mtime_ns]


class Sender:
    """`query` has the options of a new acquisition. Given an `acquisition`'s id, it opens none."""

    def __init__(
        self,
        connection: Connection,
        query: dict[str, Any],
        scanner: Scanner | None,
        acquisition: str | None,
        progress: bool,
    ) -> None:
        self._connection, self._query, self._given_id = connection, query, acquisition
        self._scanner = scanner and json.dumps(stored_values(scanner))
        self._status: dict[str, Any] = {}
        self._progress = progress

    def _announce(self) -> None:
        if self._progress:
            done = self._status["next_batch"]
            print(f"acquisition {self._status['id']}" + f", which has had {done:,} batches" * bool(done), flush=True)

    def _open(self, identity: Any, name: str) -> None:
        """The service gives the same acquisition for the same key."""
        if self._given_id:
            response = self._connection.request("GET", f"{_ROUTE}/{quote(self._given_id, '')}", {})
        else:
            key = hashlib.sha256(json.dumps([identity, self._query, self._scanner]).encode()).hexdigest()
            query, body, headers = self._query | {"key": key}, None, {}
            query["name"] = query.get("name") or name[-200:].encode(errors="replace").decode()
            if self._scanner:
                body, headers["Content_Type"] = urllib3.encode_multipart_formdata({"scanner": self._scanner})
            response = self._connection.request("POST", _ROUTE, query, body, False, **headers)
        self._status = self._connection.answer(response, "the acquisition")
        if not {"id", "next_batch", "rows_received", "bytes_received"} <= self._status.keys():
            raise ServiceError(f"{self._connection.url} did not answer with an acquisition")

    @property
    def _path(self) -> str:
        return f"{_ROUTE}/{quote(self._status['id'], '')}"

    def _path_of(self, batch: int) -> str:
        return f"{self._path}/batches/{batch}"

    def _note(self, number: int, response: Any) -> None:
        self._status |= self._connection.answer(response, f"batch {number} of the acquisition {self._status['id']}")

    def _put(self, number: int, body: Body, is_part: bool) -> bool:
        """False if it is too large."""
        kind, query = "application/octet-stream" if is_part else ARROW, {"part": is_part or None}
        response = self._connection.request("PUT", self._path_of(number), query, body, Content_Type=kind)
        if response.status == 413 and body.size > 1 << 16:
            return False
        self._note(number, response)
        return True

    def _bodies(self, reader: Reader, most_rows: int) -> Iterator[tuple[Body, int]]:
        received = self._status["rows_received"]
        for number, batch in enumerate(relaying.batches(relaying.stretches(reader), received, most_rows)):
            yield arrow_body(relaying.described(batch, reader, not (number or received))), len(batch.table)

    def _settle(self, under_way: deque[_UnderWay], left: int) -> int | None:
        """Until so many are left. Any that failed go again, in turn. Gives the rows of one that is too large."""
        while len(under_way) > left:
            number, body, rows, attempt = under_way.popleft()
            if response := attempt.success():
                self._note(number, response)
            elif self._put(number, body, is_part=False):
                left = 0  # the next may have been refused, for skipping ahead
            else:
                return rows
        return None

    def _refused_rows(self, reader: Reader, most_rows: int) -> int | None:
        """Sends batches up to one that is too large, and gives its rows. Each goes while the one before is reduced."""
        under_way, bodies = deque[_UnderWay](), read_ahead(self._bodies(reader, most_rows))
        with progress_bar(self._progress, reader.size or None, "B", "sending") as bar:
            reader.on_progress = lambda size: bar.update(int(size))
            try:
                for number, (body, rows) in enumerate(bodies, self._status["next_batch"]):
                    attempt = self._connection.attempt("PUT", self._path_of(number), body, Content_Type=ARROW)
                    under_way.append(_UnderWay(number, body, rows, attempt))
                    if too_many := self._settle(under_way, left=1):
                        return too_many
                return self._settle(under_way, left=0)
            finally:
                for each in under_way:
                    each.attempt.close()

    def _check_same_scan(self, open_reader: Callable[[], Reader]) -> None:
        """The rows that the acquisition has are skipped, so they must be these files'. Its first batch tells."""
        most_rows = BATCH_ROWS
        while True:
            reader = open_reader()
            first = next(relaying.batches(relaying.stretches(reader), 0, most_rows))
            body = arrow_body(relaying.described(first, reader, is_first=True))
            response = self._connection.request("PUT", self._path_of(0), {}, body, Content_Type=ARROW)
            if response.status != 413 or len(first.table) == 1:
                break
            most_rows = len(first.table) // 2
        if response.status == 409:
            raise InputError(
                f"{reader.paths[0]}: it does not begin with what the acquisition {self._given_id} has had. To add a "
                "file to a scan, send it as an acquisition of its own: trio image and trio ratio take several"
            )
        self._connection.answer(response, f"batch 0 of the acquisition {self._given_id}")

    def send_files(self, open_reader: Callable[[], Reader]) -> None:
        reader, most_rows = open_reader(), BATCH_ROWS
        if reader.holds_vertices:
            raise InputError(f"{reader.paths[0]}: it holds vertices; send the singles or triples that they came from")
        self._open([*map(_identity, reader.inputs), repr(reader.options)], reader.paths[0].name)
        if self._given_id and self._status["rows_received"]:
            self._check_same_scan(open_reader)
        self._announce()
        while not self._status["is_closed"] or self._given_id:
            if (too_many := self._refused_rows(reader, most_rows)) is None:
                return
            if too_many == 1:
                raise ServiceError(f"{self._connection.url} takes no batch that holds this scanner; raise its limit")
            reader, most_rows = open_reader(), too_many // 2

    def _is_where_it_left_off(self, file: IO[bytes]) -> bool:
        """Reads up to there."""
        received, digest = self._status["bytes_received"], self._status["last_digest"]
        if not received:
            return not self._status["next_batch"] and not self._status["is_closed"]
        last = int(digest.partition("-")[0])
        if file.seekable():
            file.seek(received - last)
        else:
            for skipped in slices(received - last, PART_BYTES):
                _exactly(file, skipped.stop - skipped.start)
        return digest_of(_exactly(file, last)) == digest

    def _put_part(self, data: bytes) -> None:
        if not self._put(self._status["next_batch"], Body([memoryview(data)]), is_part=True):
            self._put_part(data[: len(data) // 2])
            self._put_part(data[len(data) // 2 :])

    def send_bytes(self, path: Path, idle_seconds: float) -> None:
        """Of a pipe, or of a file that grows. A file that was written anew under an old name is a new acquisition."""
        with open_bytes(path) as file:
            for attempt in itertools.count():
                identity = secrets.token_hex(16) if is_pipe(path) else [str(path.resolve()), attempt]
                self._open(identity, "a pipe" if is_pipe(path) else path.name)
                if self._is_where_it_left_off(file):
                    break
                if self._given_id:
                    raise InputError(f"{path}: it does not begin with what the acquisition {self._given_id} has had")
                file.seek(0)
            self._announce()
            with progress_bar(self._progress, None, "B", "sending") as bar:
                for data in read_ahead(parts_of(file, 0 if self._status["is_closed"] else idle_seconds)):
                    self._put_part(data)
                    bar.update(len(data))

    def end(self, close: bool) -> Sent:
        method, path = ("POST", f"{self._path}/close") if close else ("GET", self._path)
        response = self._connection.request(method, path, {}, waits=True)
        status = self._connection.answer(response, f"to close the acquisition {self._status['id']}")
        return Sent(status["id"], account_from(status["account"]), status["is_closed"])


def _exactly(file: IO[bytes], size: int) -> bytes:
    """Fewer only at its end."""
    pieces = []
    while size and (data := file.read(size)):
        pieces.append(data)
        size -= len(data)
    return b"".join(pieces)
