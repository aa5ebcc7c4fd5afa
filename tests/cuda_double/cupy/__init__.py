"""A strict stand-in for CuPy, which runs RawModule's source on the host.

Where CuPy would read wrong bytes in silence, this raises: on the number, types and contiguity of
arguments, on writes past a buffer, on pageable memory in an asynchronous copy, and on launches from
a second thread. Work on a stream is put off until that stream is synchronised, and new memory holds
rubbish, so a missing wait gives wrong results. As in CuPy, each stream has an arena of freed blocks,
all threads share a card's default stream, and the pinned pool rounds up. It also raises on a block
that another stream has not finished with, on another card's array, and on the copy of a strided view.
"""

import ctypes
import hashlib
import math
import os
import re
import subprocess
import tempfile
import threading
import weakref
from collections import defaultdict
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np

__version__ = "double"
HERE = Path(__file__).resolve().parents[1]
state = SimpleNamespace(
    free_bytes=1 << 20,
    launches=[],
    launch_thread=None,
    pinned=[],
    most_busy_streams=0,
    broken=False,
    fail_when=os.environ.get("CUPY_DOUBLE_FAIL_WHEN"),  # a file: once it exists, the next kernel faults
    edit=lambda code: code,
    moved_bytes=0,  # across the bus
    staged_bytes=0,  # that the card's thread had to copy on the host
    waits=0,  # for a download
    refusals=0,  # so many allocations will fail
    cards=1,
    idle=False,  # the device does nothing, so that the host's part can be timed
)
_idle_pinned = defaultdict(list)
_local, _streams, _GUARD = threading.local(), [], 4096


class CUDARuntimeError(RuntimeError):
    pass


class OutOfMemoryError(MemoryError):
    pass


def _alive():
    if state.broken:
        raise CUDARuntimeError("cudaErrorIllegalAddress: an illegal memory access was encountered")


class Stream:
    def __init__(self, non_blocking=False):
        self.queue, self.card, self.arena, self.finished = [], _card(), defaultdict(list), 0
        _streams.append(self)

    def put(self, work, *arrays):
        """`work` holds no block, so a block can be freed and given out again while it is pending."""
        _alive()
        for block in (array._block for array in arrays):
            assert block.card == self.card == _card(), "it is on another card"
            assert block.stream is self or block.stream.finished >= block.free_from, "a race on a reused block"
        self.queue += [work] * (not state.idle)
        state.most_busy_streams = max(state.most_busy_streams, sum(bool(stream.queue) for stream in _streams))

    def synchronize(self):
        while self.queue and not state.broken:
            self.queue.pop(0)()
            self.finished += 1
        _alive()

    def __enter__(self):
        self._outer, _local.stream = getattr(_local, "stream", None), self
        return self

    def __exit__(self, *_):
        _local.stream = self._outer


def _card():
    return getattr(_local, "card", 0)


def _current():
    return getattr(_local, "stream", None) or _default_streams[_card()]


_default_streams = defaultdict(Stream)


class Device:
    def __init__(self, number=None):
        self.id = _card() if number is None else number

    def use(self):
        _alive()
        assert self.id < state.cards
        _local.card = self.id


def _card_name(number):
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return b"host double %d" % (int(visible.split(",")[number]) if visible else number)


class _Block:
    """One that is used again is free only once its stream has done all that it had been given by then."""

    def __init__(self, size):
        self.stream, self.card = _current(), _card()
        idle = self.stream.arena[size]
        self.memory, self.free_from = idle.pop() if idle else (np.empty(size + _GUARD, np.uint8), 0)
        if self.stream.finished >= self.free_from:
            self.memory.fill(0xAB)
        self.guard = self.memory[size:]
        weakref.finalize(self, _free, self.stream, size, self.memory)


def _free(stream, size, memory):
    stream.arena[size].append((memory, stream.finished + len(stream.queue)))


def _is_pinned(host):
    return any(0 <= host.ctypes.data - first <= size - host.nbytes for first, size in state.pinned)


def _check_copy(device, host):
    assert (device.shape, device.dtype) == (host.shape, host.dtype)
    assert device.flags.c_contiguous and host.flags.c_contiguous
    assert _is_pinned(host), "it needs pinned memory"
    state.moved_bytes += host.nbytes


class ndarray:
    def __init__(self, data, block):
        self._data, self._block, self.device = data, block, Device(block.card)
        self.shape, self.dtype, self.flags, self.ndim = data.shape, data.dtype, data.flags, data.ndim

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self._data)

    def __getitem__(self, index):
        return ndarray(self._data[index], self._block)

    def fill(self, value):
        _current().put(partial(self._data.fill, value), self)

    def view(self, dtype):
        return ndarray(self._data.view(dtype), self._block)

    def set(self, host, stream):
        _check_copy(self._data, host)
        stream.put(partial(np.copyto, self._data, host), self)

    def get(self, stream=None, out=None, blocking=True):
        is_the_caller_s = threading.get_ident() != state.launch_thread
        assert self.flags.c_contiguous or is_the_caller_s, "CuPy would compile a kernel of its own for this"
        if blocking:
            _current().synchronize()
            state.waits += 1
            state.moved_bytes += self._data.nbytes
            return self._data.copy()
        _check_copy(self._data, out)
        stream.put(partial(np.copyto, out, self._data), self)
        return out


def empty(shape, dtype):
    _alive()
    if state.refusals:
        state.refusals -= 1
        raise OutOfMemoryError("Out of memory allocating 1,024 bytes")
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    block = _Block(size)
    return ndarray(block.memory[:size].view(dtype).reshape(shape), block)


def empty_pinned(shape, dtype):
    """As in CuPy, a pool keeps what is freed for the next request of that size."""
    size = 2 ** math.ceil(math.log2(max(int(np.prod(shape)) * np.dtype(dtype).itemsize, 512)))
    if not _idle_pinned[size]:
        _idle_pinned[size].append(memory := np.empty(size, np.uint8))
        state.pinned.append((memory.ctypes.data, size))
    memory = _idle_pinned[size].pop()
    if not state.idle:
        memory.fill(0xAB)
    array = np.ndarray(shape, dtype, memoryview(memory))
    weakref.finalize(array, _idle_pinned[size].append, memory)
    return array


def asarray(host):
    """As in CuPy, pinned memory is read where it lies, and any other is copied first."""
    array, staged = empty(host.shape, host.dtype), host if _is_pinned(host) else host.copy()
    state.staged_bytes += host.nbytes * (staged is not host)
    state.moved_bytes += host.nbytes
    _current().put(partial(np.copyto, array._data, staged), array)
    return array


def zeros(shape, dtype):
    array = empty(shape, dtype)
    array.fill(0)
    return array


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0)


def _free_idle_pinned():
    for size, blocks in _idle_pinned.items():
        while blocks:
            state.pinned.remove((blocks.pop().ctypes.data, size))


def get_default_pinned_memory_pool():
    return SimpleNamespace(free_all_blocks=_free_idle_pinned)


def ascontiguousarray(given, dtype):
    array = empty(given.shape, dtype)
    _current().put(partial(np.copyto, array._data, given._data, casting="unsafe"), array, given)
    return array


def _argument(kind, value):
    """Its bytes, as the kernel gets them."""
    if isinstance(value, ndarray) and kind == f"{value.dtype}*" and value.flags.c_contiguous:
        return np.array(value._data.ctypes.data, np.uintp)
    by_value = isinstance(value, np.generic | np.ndarray) and value.size == 1
    if by_value and kind == (f"struct{value.itemsize}" if value.dtype.names else value.dtype.name):
        return np.array(value)
    raise TypeError(f"{value!r} cannot be passed as {kind}")


class RawModule:
    def __init__(self, *, code, options):
        if not isinstance(options, tuple) or re.search(r"^#include \"", code, re.MULTILINE):
            raise TypeError("options must be a tuple, and headers must be pasted in")
        code = state.edit(code)
        names = re.findall(r"^VERTEX_KERNEL\((\w+)|__launch_bounds__\(\d+, \d+\) (\w+)\(", code, re.MULTILINE)
        exports = "".join(f"EXPORT({a or b})\n" for a, b in names)
        text = (HERE / "device.h").read_text() + code.replace('"+f"', '"+m"') + exports
        path = Path(
            tempfile.gettempdir(), f"cupy-double-{os.getuid()}-{hashlib.sha256(text.encode()).hexdigest()[:16]}.so"
        )
        if not path.exists():
            flags = ["-std=c++17", "-O1", "-shared", "-fPIC", "-x", "c++", "-", "-o", f"{path}.{os.getpid()}"]
            subprocess.run(["c++", *flags], input=text.encode(), check=True)
            os.replace(f"{path}.{os.getpid()}", path)
        self._library = ctypes.CDLL(str(path))

    def get_function(self, name):
        describe, launch = self._library[f"signature_{name}"], self._library[f"launch_{name}"]
        describe.restype = ctypes.c_char_p
        kinds = describe().decode().split()

        def kernel(grid, block, arguments):
            (blocks,), (size,) = grid, block
            state.launch_thread = state.launch_thread or threading.get_ident()
            assert blocks > 0 and 0 < size <= 1024 and state.launch_thread == threading.get_ident()
            if len(arguments) != len(kinds):
                raise TypeError(f"{name} takes {len(kinds)} arguments, not {len(arguments)}")
            packed = list(map(_argument, kinds, arguments))
            state.launches.append((name, blocks))
            arrays = [each for each in arguments if isinstance(each, ndarray)]
            guards = [each._block.guard for each in arrays]

            def run():
                state.broken = bool(state.fail_when) and os.path.exists(state.fail_when)
                assert launch(blocks, size, (ctypes.c_void_p * len(packed))(*(each.ctypes.data for each in packed)))
                assert all((guard == 0xAB).all() for guard in guards)

            _current().put(run, *arrays)

        return kernel


cuda = SimpleNamespace(
    Stream=Stream,
    get_current_stream=_current,
    Device=Device,
    set_allocator=lambda allocator: None,
    nvrtc=SimpleNamespace(getVersion=lambda: (12, 9)),
    runtime=SimpleNamespace(
        getDeviceCount=lambda: state.cards,
        driverGetVersion=lambda: 12040,
        memGetInfo=lambda: (state.free_bytes, state.free_bytes),
        getDeviceProperties=lambda number: {"name": _card_name(number)},
    ),
)
