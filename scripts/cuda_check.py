"""Compile the kernels with NVRTC as CuPy would, for each architecture, with no GPU.

Prints registers and spills, runs the PTX on the CPU against NumPy, and exits 1 if a limit is broken.
Run it with a Python that has CuPy, from the checkout: `make cuda-check` does so under CUDA 12 and 13.
"""

import io
import os
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

from ptx import checks

from trio_gpu.backends.cuda_device import import_cupy, versions
from trio_gpu.backends.cuda_source import BLOCK, OPTIONS, SIGNATURES, source

ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)
MOST_REGISTERS = 64
SHARED_BYTES, FEWEST_WARPS = 64 << 10, 8  # of an sm_75 multiprocessor, which has the least
_LOOPLESS = ("update",)
_SUMMING = re.compile(r"cvt\S*\.f64\.f32|(atom|red)\S*\.add\.f64")  # the projector's; the L2 cache does the adding


def compile_as_cupy(code: str, flag: str, kind: str) -> tuple[bytes, str]:
    """The cubin or PTX and the log, through RawModule's own path with the device's part stubbed."""
    os.environ["CUPY_CACHE_IN_MEMORY"] = "1"
    os.environ["CUDA_CACHE_DISABLE"] = "1"
    import cupy
    from cupy.cuda import compiler

    log = io.StringIO()
    loaded = []

    class Module(compiler.function.Module):
        def load(self, binary: bytes) -> None:
            loaded.append(binary)

    options = OPTIONS + (("--ptxas-options=-v",) if kind == "cubin" else ())
    with (
        mock.patch.object(compiler, "_get_arch", lambda: flag.split("_")[1]),
        mock.patch.object(compiler, "_get_arch_for_options_for_nvrtc", lambda arch=None: (flag, kind)),
        mock.patch.object(compiler.function, "Module", Module),
    ):
        cupy._core.core.compile_with_cache(code, options, prepend_cupy_headers=False, log_stream=log)
    return loaded[0], log.getvalue()


def resources(log: str) -> dict[str, tuple[int, int, int]]:
    """Each kernel's registers, its bytes of stack and spills, and those of shared memory, from ptxas's report."""
    pattern = r"properties for (\w+)\n.*?(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads"
    found = re.findall(pattern + r"\n.*?Used (\d+) registers(?:.*?(\d+) bytes smem)?", log)
    return {name: (int(used), sum(map(int, local)), int(shared or 0)) for name, *local, used, shared in found}


def loops(ptx: str) -> dict[str, tuple[list[str], list[list[str]]]]:
    """Each kernel's instructions, and those of each of its loops: from a label to the last branch back."""
    kernels = {}
    for name, body in re.findall(r"\.entry (\w+)\((.*?)(?=\.entry |\Z)", ptx, re.DOTALL):
        lines = [line for line in map(str.strip, body.splitlines()) if re.match(r"[$@a-z].*[;:]$", line)]
        labels = {line[:-1]: i for i, line in enumerate(lines) if line.endswith(":")}
        jumps = [(labels[to[1]], i) for i, line in enumerate(lines) if (to := re.search(r"bra\S*\s+(\S+);", line))]
        kernels[name] = lines, [lines[begin:end] for begin, end in dict(j for j in jumps if j[0] < j[1]).items()]
    return kernels


def check(architecture: int) -> tuple[str, list[str]]:
    used = resources(compile_as_cupy(source(), f"-arch=sm_{architecture}", "cubin")[1])
    code = loops(compile_as_cupy(source(), f"-arch=compute_{architecture}", "ptx")[0].decode())
    cells, faults = [], []
    for name in SIGNATURES:
        (registers, spilled, shared), (_, inner) = used[name], code[name]
        warps = min(SHARED_BYTES // max(shared, 1) * BLOCK // 32, 32)
        doubles = sum(".f64" in line and not _SUMMING.match(line) for loop in inner for line in loop)
        cells.append(
            f"{name} {registers}/{warps}" + f" ({spilled} B spilled, {doubles} f64 in loops)" * bool(spilled or doubles)
        )
        is_too_large = registers > MOST_REGISTERS or warps < FEWEST_WARPS
        if is_too_large or spilled or doubles or (name not in _LOOPLESS and not inner):
            faults.append(f"sm_{architecture} {name}")
    return f"sm_{architecture:<4}registers/warps: {', '.join(cells)}", faults


def run_ptx(architecture: int) -> tuple[str, list[str]]:
    lines, faults = checks.report(compile_as_cupy(source(), f"-arch=compute_{architecture}", "ptx")[0].decode())
    return "\n".join(lines), faults


def main() -> int:
    print(f"{versions()}, CuPy {import_cupy().__version__}")
    with ProcessPoolExecutor() as pool:
        running = pool.submit(run_ptx, ARCHITECTURES[0])
        results = [*pool.map(check, ARCHITECTURES), running.result()]
    print("\n".join(report for report, _ in results))
    faults = [fault for _, found in results for fault in found]
    print(f"FAILED: {', '.join(faults)}" if faults else "all within the limits")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
