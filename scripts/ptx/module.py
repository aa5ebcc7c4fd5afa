"""Build a PTX module, launch its kernels, and count what they do."""

import ctypes
import re
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from enum import IntEnum
from pathlib import Path

import numpy as np

from .opcodes import c_function
from .translation import Kernel


class Fault(Exception):
    """A kernel did something undefined, or did not end."""


class Error(IntEnum):
    """Which way `.approx` results are off, each by as much as is documented. MIXED goes by a hash of the result."""

    LOW = -1
    NONE = 0
    HIGH = 1
    MIXED = 2


@dataclass(frozen=True)
class Cost:
    """PTX instructions executed and global memory traffic. A request is one warp's access."""

    threads: int = 0
    warps: int = 0
    instructions: int = 0  # summed over threads
    longest: int = 0  # each warp's longest thread, summed
    issued: int = 0  # by warps that run each side of a branch in turn, and rejoin at its post-dominator
    loads: int = 0
    load_requests: int = 0
    load_sectors: int = 0  # distinct 32-byte sectors, summed over requests
    stores: int = 0
    store_requests: int = 0
    store_sectors: int = 0
    atomics: int = 0
    atomic_requests: int = 0
    atomic_sectors: int = 0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


class Module:
    """A PTX module, ready to launch. With `fuse`, a product and a sum that name no rounding become
    one fma within a basic block, as ptxas is free to make them."""

    def __init__(self, ptx: str, fuse: bool = False) -> None:
        ptx = re.sub(r"//.*", "", ptx)
        self._kernels = {
            m[1]: Kernel(m[1], m[2], m[3], ptx.count("\n", 0, m.start(3)) + 1)
            for m in re.finditer(r"\.entry (\w+)\((.*?)^\{(.*?)^\}", ptx, re.S | re.M)
        }
        bodies = [kernel.in_c(fuse) for kernel in self._kernels.values()]
        opcodes = sorted({opcode for kernel in self._kernels.values() for opcode in kernel.opcodes})
        with tempfile.TemporaryDirectory() as folder:
            flags = ["-O1", "-fwrapv", "-ffp-contract=off", "-fno-strict-aliasing", "-shared", "-fPIC", "-x", "c", "-"]
            code = "\n".join([Path(__file__).with_name("runtime.c").read_text(), *map(c_function, opcodes), *bodies])
            subprocess.run(["gcc", *flags, "-o", f"{folder}/ptx.so", "-lm"], input=code, text=True, check=True)
            self._library = ctypes.CDLL(f"{folder}/ptx.so")
        self._library.launch.restype = ctypes.c_char_p

    def launch(
        self, name: str, grid: int, block: int, arguments: Sequence[np.ndarray | np.generic], error: Error = Error.NONE
    ) -> Cost:
        """Run a one-dimensional grid, one launch at a time. An array goes as a pointer, and may be
        written only if it is writeable. A NumPy scalar or record goes by value."""
        kernel, values = self._kernels[name], []
        buffers: list[tuple[int, ...]] = []
        for argument in arguments:
            if isinstance(argument, np.ndarray):
                if not argument.flags.c_contiguous:
                    raise ValueError("arrays must be C-contiguous")
                buffers.append((argument.ctypes.data, argument.nbytes, argument.itemsize, argument.flags.writeable, 0))
                argument = np.uint64(len(buffers) << 40)
            values.append(argument.tobytes())
        if list(map(len, values)) != list(kernel.params.values()) or not 0 < block <= kernel.most_threads:
            raise Fault(
                f"{name} takes arguments of {[*kernel.params.values()]} bytes, and {kernel.most_threads} threads"
            )
        table, counts = np.array(buffers, np.uint64), np.zeros(len(astuple(Cost())), np.uint64)
        message = self._library.launch(
            ctypes.byref(ctypes.c_char.in_dll(self._library, f"kernel_{name}")),
            grid,
            block,
            (ctypes.c_char_p * len(values))(*values),
            table.ctypes,
            len(buffers),
            int(error),
            counts.ctypes,
        )
        if message:
            raise Fault(f"{name}: {message.decode()}")
        return Cost(*counts.tolist())
