"""The .pairs file beside a vertex table: the photopeak pairs and the delayed windows of the same singles.

It is Parquet. A row is a pair, a delayed pair, or the vertex of a delayed triple.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ..checks.prompts import LAG_EDGES_PS
from ..checks.spectrum import EDGES_KEV
from ..values.pairs import Pairs, ReducedScan, join_pairs
from ..values.scanner import Scanner
from .containers.arrow import our_metadata
from .containers.table import library_errors
from .schema import checked_metadata, metadata
from .writers.atomic import whole_file
from .writers.tables import WRITERS, write_to

ENDING = ".pairs"
_PAIR, _DELAYED_PAIR, _DELAYED_TRIPLE = 0, 1, 2
_ENDS = [f"{axis}{end}_mm" for end in "12" for axis in "xyz"]
_COVARIANCE = [f"cov_{axes}_mm2" for axes in ("xx", "xy", "xz", "yy", "yz", "zz")]


def pairs_path(vertex_table: Path) -> Path:
    return vertex_table.with_name(Path(vertex_table.name.removesuffix(".gz")).stem + ENDING)


def _table(kind: np.ndarray, ends: np.ndarray, **others: np.ndarray) -> Any:
    columns = {"kind": kind.astype(np.uint8), **dict(zip(_ENDS, np.ascontiguousarray(ends.T), strict=True))}
    types = {"lag_ps": np.float32, "scramble": np.uint32, "chi2": np.float32, "weight": np.float32}
    types |= dict.fromkeys(_COVARIANCE, np.float32)
    return pa.table(columns | {name: others.get(name, 0 * kind).astype(each) for name, each in types.items()})


def summary_of(reduced: ReducedScan) -> dict[str, Any]:
    """All but its rows, for JSON."""
    about: dict[str, Any] = {"halvings": reduced.prescale_bits, "intervals_ps": reduced.intervals_ps}
    about |= {"singles": reduced.singles, "vetoed_singles": reduced.vetoed_singles, "triples": reduced.triples}
    about |= {"delayed_windows": reduced.accidentals is not None}
    arrays = {
        name: getattr(reduced, name) for name in ("singles_by_block", "missed_by_block", "spectrum", "prompt_lags")
    }
    return about | {name: array.tolist() for name, array in arrays.items() if array is not None}


def add_summary(reduced: ReducedScan, about: dict[str, Any]) -> None:
    reduced.prescale(int(about["halvings"]))
    reduced.intervals_ps += [(int(start), int(end)) for start, end in about["intervals_ps"]]
    reduced.singles += int(about["singles"])
    reduced.vetoed_singles += int(about.get("vetoed_singles", 0))
    reduced.triples += int(about.get("triples", 0))
    reduced.add_by_block(*(np.array(about.get(f"{name}_by_block", []), np.int64) for name in ("singles", "missed")))
    if "spectrum" in about:
        reduced.add_spectrum(np.array(about["spectrum"], np.int64).reshape(2, len(EDGES_KEV) - 1))
    if "prompt_lags" in about:
        reduced.add_prompt_lags(np.array(about["prompt_lags"], np.int64).reshape(len(LAG_EDGES_PS) - 1))
    if about.get("delayed_windows"):
        reduced.add_accidentals(np.empty(0))


def write_pairs(path: Path, reduced: ReducedScan, scanner: Scanner, token: str) -> None:
    """`token` also stands in the vertex table, and ties the two files together."""
    pairs, delayed = join_pairs(reduced.pairs), reduced.accidental_rows()
    tables = [
        _table(pairs.delayed, pairs.ends_mm.reshape(-1, 6), lag_ps=pairs.lag_ps, scramble=pairs.scramble),
        _table(
            np.full(len(delayed), _DELAYED_TRIPLE),
            np.tile(delayed[:, :3], 2),
            **dict(zip(["chi2", "weight", *_COVARIANCE], delayed.T[3:], strict=True)),
        ),
    ]
    described = metadata("pairs", scanner, **summary_of(reduced), token=token)
    with whole_file(path) as file:
        write_to(file, WRITERS["parquet"], tables, lambda: described)


def read_pairs(path: Path, token: str, reduced: ReducedScan) -> bool:
    """Add a file's content to `reduced`. False if it belongs to another vertex table."""
    import pyarrow.parquet

    with library_errors(str(path)), pyarrow.parquet.ParquetFile(path, page_checksum_verification=True) as file:
        about = checked_metadata(our_metadata(file.metadata), str(path))
        if about.get("token") != token:
            return False
        table = file.read()
        columns = {name: table[name].to_numpy() for name in ("kind", "lag_ps", "scramble")}
        ends = np.column_stack([table[name].to_numpy() for name in _ENDS])
        add_summary(reduced, about)
        delayed = table.filter(columns["kind"] == _DELAYED_TRIPLE)
        unknown = np.full(len(delayed), np.nan, np.float32)
        names = *_ENDS[:3], "chi2", "weight", *_COVARIANCE
        accidentals = np.column_stack([delayed[name] if name in table.column_names else unknown for name in names])
    pair = columns["kind"] != _DELAYED_TRIPLE
    reduced.add_pairs(
        Pairs(ends.reshape(-1, 2, 3), columns["lag_ps"], columns["scramble"], columns["kind"] == _DELAYED_PAIR)[pair]
    )
    if about.get("delayed_windows"):
        reduced.add_accidentals(accidentals)
    return True
