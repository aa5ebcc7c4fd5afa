"""The process of one job. It reads its order as a line of JSON, and writes its progress as such lines."""

import json
import math
import os
import sys
import threading
import time
import warnings
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import orjson

from trio_gpu.interface import Input, Opener, Reader, ReadOptions, Snapshot, image_bytes, remove_partials, whole_file
from trio_gpu.values.progress import report_progress_to

from . import image_answers
from .decoding import Upload, read_map
from .jobs import result_path
from .models import ImageJob, RatioJob
from .parts import MAP_PARTS
from .refusals import KNOWN, as_refusal
from .settings import Settings

_REPORT_SECONDS = 0.2


def _say(**line: Any) -> None:
    os.write(1, json.dumps(line).encode() + b"\n")


def _end_with_service() -> None:
    while os.read(0, 1):
        pass
    os._exit(1)


def _report_progress() -> None:
    last = "", 0.0

    def hear(step: str, share: float | None) -> None:
        nonlocal last
        if step != last[0] or time.monotonic() > last[1] + _REPORT_SECONDS:
            last = step, time.monotonic()
            _say(step=step, share=share)

    report_progress_to(hear)


def _upload(folder: Path, snapshot: Snapshot, query: ImageJob | RatioJob, settings: Settings) -> Upload:
    reading = ReadOptions(isotope=query.isotope, accept=query.accept)
    reader = Reader([Input(Path("the acquisition"), snapshot)], Opener(None, reading))
    unused = {"regions"} if isinstance(query, ImageJob) else set()
    unused |= {"mu_map", "ct"} if query.mu_map else set()
    kept = [name for name in MAP_PARTS if name not in unused and (folder / name).is_file()]
    maps = {name: read_map((folder / name).read_bytes(), name, settings) for name in kept}
    return Upload(reader, query.model_dump() | {"select": None}, maps)


def _run(folder: Path, kind: str, query: ImageJob | RatioJob, settings: Settings) -> None:
    snapshot = Snapshot.of_folder(folder)
    upload = _upload(folder, snapshot, query, settings)
    options = image_answers.with_upload(image_answers.checked_options(query, settings), upload, query)
    make = image_answers.ratio if kind == "ratio" else image_answers.image
    image, _, answer = make(upload, replace(options, most_visits=math.inf), time.perf_counter(), True)
    _say(step="writing", share=None)
    remove_partials(path := result_path(folder, kind))
    with whole_file(path) as file, zipfile.ZipFile(file, "w") as archive:
        answered = answer().model_dump() | {"next_batch": snapshot.record.summary.next_batch}
        archive.writestr("answer.json", orjson.dumps(answered))
        for ending in image_answers.FILES.values():
            archive.writestr(f"{kind}{ending}", image_bytes(image, ending, query.frame))


def main() -> None:
    if hasattr(os, "nice"):
        os.nice(10)
    order = json.loads(sys.stdin.readline())
    threading.Thread(target=_end_with_service, daemon=True).start()
    _report_progress()
    warnings.simplefilter("ignore")  # they are in the answer
    query = (RatioJob if order["kind"] == "ratio" else ImageJob)(**order["query"])
    try:
        _run(Path(order["folder"]), order["kind"], query, Settings(**order["settings"]))
        _say(done=True)
    except KNOWN as error:
        refusal = as_refusal(error)
        _say(refusal=[refusal.status, str(refusal), refusal.field, None, refusal.finding])


if __name__ == "__main__":
    main()
