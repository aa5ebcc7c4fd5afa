"""The trio-serve service. Its public interface is the command, its settings and its routes."""

import sys

from trio_gpu.values.process import before_numpy

if "numpy" not in sys.modules:
    before_numpy()
