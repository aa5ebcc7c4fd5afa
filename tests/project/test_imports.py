import os
import subprocess
import sys

from conftest import HERE


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def test_the_help_loads_no_numerical_library():
    code = "import atexit, sys; atexit.register(lambda: print({'numpy', 'pyarrow'} & set(sys.modules)))\n"
    said = run(code + "from trio_gpu.cli import main; main(['--help'])")
    assert "simulate-scan" in said and said.endswith("set()\n")


def test_names_and_modules_are_there_after_a_bare_import():
    code = "import trio_gpu as t; print(t.simulation.Point.__name__, t.backends.NAMES[0], hasattr(t, 'nothing'), "
    assert run(code + "all(name in dir(t) and getattr(t, name) for name in t.__all__))") == "Point auto False True\n"


def test_the_command_loads_no_pandas_and_a_caller_s_process_is_left_alone(tmp_path):
    def after(first):
        code = f"""{first}
import os, sys, trio_gpu.cli
trio_gpu.cli.main(["reconstruct", {str(HERE / "data/events.csv")!r}, "-o", "v.parquet"])
print("pandas" in sys.modules, os.environ.get("OPENBLAS_NUM_THREADS"))"""
        plain = {name: value for name, value in os.environ.items() if name != "OPENBLAS_NUM_THREADS"}
        return subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=plain, text=True).split()[-2:]

    assert after("") == ["False", "1"]
    assert after("import numpy")[1] == "None"
