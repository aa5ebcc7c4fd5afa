import subprocess
import sys


def run(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def test_the_help_loads_no_numerical_library():
    code = "import atexit, sys; atexit.register(lambda: print({'numpy', 'pyarrow'} & set(sys.modules)))\n"
    said = run(code + "from trio_gpu.cli import main; main(['--help'])")
    assert "simulate-scan" in said and said.endswith("set()\n")


def test_names_and_modules_are_there_after_a_bare_import():
    code = "import trio_gpu as t; print(t.simulation.Point.__name__, t.backends.NAMES[0], hasattr(t, 'nothing'), "
    assert run(code + "all(name in dir(t) and getattr(t, name) for name in t.__all__))") == "Point auto False True\n"
