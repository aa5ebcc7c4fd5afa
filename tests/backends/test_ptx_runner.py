"""The PTX runner must see the faults that it is there for."""

import shutil

import numpy as np
import pytest
from conftest import require
from ptx.module import Fault, Module
from ptx.opcodes import Unsupported

KERNEL = """
.visible .entry k(
.param .u64 out
)
{
.reg .b32 %r<3>;
.reg .b64 %rd<4>;
ld.param.u64 %rd1, [out];
mov.u32 %r1, %tid.x;
bfi.b32 %r2, %r1, 65535, 4, 8;
mul.wide.u32 %rd2, %r1, STRIDE;
add.s64 %rd3, %rd1, %rd2;
st.global.u32 [%rd3], %r2;
ret;
}
"""


def launch(stride, size=32):
    require(shutil.which("gcc"), "gcc")
    out = np.zeros(size, np.uint32)
    return out, Module(KERNEL.replace("STRIDE", str(stride))).launch("k", 1, 32, [out])


def test_it_computes_and_counts():
    out, cost = launch(4)
    assert out.tolist() == [0xF00F | lane << 4 for lane in range(32)]
    assert (cost.issued, cost.instructions, cost.store_sectors) == (7, 7 * 32, 4)


@pytest.mark.parametrize(
    ("stride", "size", "words"), [(4, 31, "out of bounds"), (0, 32, "race"), (6, 64, "misaligned")]
)
def test_it_sees_faults(stride, size, words):
    with pytest.raises(Fault, match=words):
        launch(stride, size)


def test_an_unknown_opcode_is_an_error():
    with pytest.raises(Unsupported):
        Module(KERNEL.replace("bfi", "prmt"))
