"""Builds kernels/ once per instruction set, as plain shared libraries for ctypes.

Each library is optional: with no compiler the install goes on, and the NumPy backend serves.
"""

import copy
import os
import platform
from concurrent.futures import ThreadPoolExecutor
from glob import glob

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

COMMON = ["-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math"]
COMMON += ["-fno-exceptions", "-fvisibility=hidden", "-fwrapv"]
COMMON.append("-Wno-uninitialized")  # GCC 12 warns of its own AVX-512 header
BUILDS: dict[str, list[str]] = {"portable": [], "scalar": ["-DTRIO_SCALAR"]}
if platform.machine().lower() in ("x86_64", "amd64"):
    COMMON.append("-march=x86-64")  # overrides a -march=native in the builder's CFLAGS
    BUILDS["avx2"] = ["-mavx2", "-mfma", "-mtune=haswell"]
    BUILDS["avx512"] = ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma", "-mprefer-vector-width=512"]


class BuildLibraries(build_ext):
    def build_extensions(self) -> None:
        """Side by side. The builds share their sources, so each needs its own folder for object files."""

        def build(extension: Extension) -> None:
            own = copy.copy(self)
            own.build_temp = os.path.join(self.build_temp, extension.name)
            try:
                own.build_extension(extension)
            except (BaseError, CCompilerError) as error:
                self.warn(f"{extension.name} was not built: {error}")

        with ThreadPoolExecutor(os.cpu_count()) as pool:
            list(pool.map(build, self.extensions))

    def get_ext_filename(self, fullname: str) -> str:
        return fullname.replace(".", "/") + ".so"

    def get_export_symbols(self, ext: Extension) -> list[str]:
        return []


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


setup(
    ext_modules=[
        Extension(
            f"trio_gpu.backends.libtrio_{name}",
            sorted(glob("kernels/cpu_*.cpp")),
            depends=sorted(glob("kernels/*.h")),
            extra_compile_args=COMMON + flags,
            optional=True,
        )
        for name, flags in BUILDS.items()
    ],
    cmdclass={"build_ext": BuildLibraries, "bdist_wheel": AnyPythonWheel},
)
