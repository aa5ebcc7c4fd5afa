"""A file that GATE 10 itself wrote, and GATE 9's positronium labels."""

import numpy as np
import producers as make
import pytest
import uproot
from conftest import HERE

from trio_gpu import read_events, reconstruct_files, simulate

pytestmark = pytest.mark.filterwarnings("ignore:formed .* triples")  # read_events tells of the rows that it left
FILE = HERE / "data/geant4/gate10_hits_singles.root"


@pytest.mark.parametrize("scanner", ["quadra-as-built", "quadra-10pct-fwhm", None])
@pytest.mark.parametrize(("tree", "smear"), [("Hits", False), ("Hits", True), ("Singles", False)])
def test_it_gives_vertices_and_no_warning(tmp_path, scanner, tree, smear):
    account = reconstruct_files(FILE, tmp_path / "v.parquet", scanner, tree=tree, smear=smear)
    assert not account.warnings and account.statuses["ok"] > 15


def test_smeared_hits_are_read_out_as_gate_s_digitizer_reads_them():
    hits, singles = (
        read_events(FILE, scanner="quadra-as-built", tree=t, smear=t == "Hits") for t in ("Hits", "Singles")
    )
    assert len(hits) == pytest.approx(len(singles), rel=0.03)
    centres = np.column_stack(
        [uproot.open(FILE)["Singles"][f"PostPosition_{axis}"].array(library="np") for axis in "XYZ"]
    )
    apart = np.linalg.norm(hits.positions_mm.reshape(-1, 1, 3)[:600] - centres, axis=2).min(axis=1)
    assert (apart < 0.05).mean() > 0.95


@pytest.mark.parametrize("source_type", [3, 1])
def test_the_positronium_source_may_leave_its_type_at_one(tmp_path, source_type):
    columns = make.gate9_hits(simulate(40))
    columns["sourceType"] = np.where(columns["sourceType"] == 3, source_type, 0).astype("i4")
    make.write_root(tmp_path / "g.root", Hits=columns)
    assert len(read_events(tmp_path / "g.root")) == 40
