"""Settings for a process that is all ours, as the command's and the service's are. A user's own is left alone."""

import os
import sys


def before_numpy() -> None:
    """BLAS's threads spin after each small product, and take the cores from ours."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


class _NoPandas:
    def find_spec(self, name: str, *_: object) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name, name=name)


def without_pandas() -> None:
    """Arrow looks once for pandas, and if it is installed spends half a second on importing it."""
    if "pyarrow" in sys.modules and "pandas" not in sys.modules:
        sys.meta_path.insert(0, finder := _NoPandas())
        try:
            sys.modules["pyarrow"].array([0.0]).to_numpy()
        finally:
            sys.meta_path.remove(finder)
