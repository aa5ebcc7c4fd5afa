"""Fuzz one of our own parsers: `python scripts/fuzz.py KIND SECONDS`. It needs atheris, and is not run in CI.

Only InputError may come out. Each other error is printed once, and its input is saved in the current folder.
"""

import hashlib
import json
import os
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import atheris
import numpy as np
import pyarrow as pa

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
with atheris.instrument_imports(include=["trio_gpu"]):
    from trio_gpu import InputError
    from trio_gpu.formats.containers.limits import Limits
    from trio_gpu.formats.options import ReadOptions
    from trio_gpu.inputs.reader import Reader
    from trio_gpu.values.presets import PRESETS
    from trio_gpu.workflows.event_files import events_of

KINDS = ("text", "ascii", "json", "npy", "arrow", "petsird")
_seen: set[str] = set()


def write_seed(kind: str, path: Path) -> None:
    import scenes

    hits = scenes.with_steps(scenes.decays(3)) if kind in ("ascii", "npy") else scenes.decays(3)
    columns = scenes.event_columns(hits) | {"event_id": np.arange(3)} if kind in ("text", "arrow") else {}
    if kind == "text":
        np.savetxt(path, np.column_stack(list(columns.values())), "%.12g", ";", header=";".join(columns))
    elif kind == "ascii":
        scenes.write_ascii_singles(path, hits)
    elif kind == "json":
        arrays = {"positions_mm": hits["at"].reshape(-1, 3, 3), "times_ps": hits["t"].astype(int).reshape(-1, 3)}
        lists = {name: a.round().tolist() for name, a in (arrays | {"energies_kev": hits["e"].reshape(-1, 3)}).items()}
        path.write_text(json.dumps(lists | {"scanner": {"crt_ps": 200}, "labels": {"event_id": ["a", "b", "c"]}}))
    elif kind == "npy":
        scenes.write_npy(path, scenes.gate9_hits(hits), stated=0)
    elif kind == "arrow":
        table, options = pa.table(columns), pa.ipc.IpcWriteOptions(compression="lz4")
        with pa.ipc.new_stream(str(path), table.schema, options=options) as stream:
            stream.write_table(table)
    else:
        scenes.write_petsird(path, hits, around=6, along=2)


def read(data: bytes) -> None:
    try:
        reader = Reader.of_body(data, None, PRESETS["quadra"], ReadOptions(), Limits(1 << 24, 1 << 18))
        list(events_of(reader))
    except InputError:
        pass
    except Exception as error:
        place = "".join(traceback.format_tb(error.__traceback__)[-1:])
        if place not in _seen:
            _seen.add(place)
            name = f"fuzz-{hashlib.sha256(data).hexdigest()[:8]}"
            Path(name).write_bytes(data)
            print(f"FOUND {name}: {error!r:.200}\n{''.join(traceback.format_tb(error.__traceback__)[-3:])}", flush=True)


def main(kind: str, seconds: str) -> None:
    warnings.simplefilter("error", RuntimeWarning)
    if kind not in KINDS:
        sys.exit(f"KIND is one of {', '.join(KINDS)}")
    with tempfile.TemporaryDirectory() as corpus:
        write_seed(kind, Path(corpus, "seed"))
        longest = 2 * os.path.getsize(Path(corpus, "seed"))
        atheris.Setup([sys.argv[0], corpus, f"-max_total_time={seconds}", f"-max_len={longest}", "-timeout=20"], read)
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
