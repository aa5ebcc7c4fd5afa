"""Runs PTX without a GPU: each kernel is translated to C, built with gcc and launched on NumPy arrays.

Shared memory and registers start as NaN, and whatever is not understood is an error. What ptxas and the
hardware do after the PTX is only imitated: see `fuse` and `Error`.
"""
