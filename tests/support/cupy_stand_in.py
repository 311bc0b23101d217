"""A strict stand-in for CuPy. It computes with NumPy, and runs the real kernel source through cuda_shim.h.

It refuses any mixing of host and device arrays, counts transfers, and checks each call against the real package.
"""

import ctypes
import inspect
import operator
import subprocess
import tempfile
import threading
from collections import Counter
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import cupy as real
import cupyx.scipy.special
import numpy as np

from linkfit.engine.cuda.backend import KERNELS

_LAUNCHING = threading.Lock()  # the shim's grid is global, as one CUDA stream runs one kernel at a time
transfers = Counter()
free_bytes = [16 << 30]


def _bare(value):
    if isinstance(value, DeviceArray):
        return value._data
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    if isinstance(value, dict):
        return {key: _bare(item) for key, item in value.items()}
    return type(value)(map(_bare, value)) if type(value) in (list, tuple) else value


def _on_device(value):
    if isinstance(value, np.ndarray | np.generic):
        return DeviceArray(np.asarray(value))
    return tuple(map(_on_device, value)) if isinstance(value, tuple) else value


def _check_call(function, arguments, options):
    with suppress(ValueError):  # compiled functions may not tell their signature
        inspect.signature(function).bind(*arguments, **options)


def _function(name):
    def call(*arguments, **options):
        _check_call(getattr(real, name), arguments, options)
        return _on_device(getattr(np, name)(*_bare(arguments), **_bare(options)))

    return call


class DeviceArray(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, data):
        self._data = data

    def __array__(self, *arguments, **options):
        raise TypeError("a device array was converted to NumPy without get()")

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        assert method == "__call__" and (
            hasattr(real, ufunc.__name__) or hasattr(cupyx.scipy.special, ufunc.__name__)
        ), ufunc
        return _on_device(ufunc(*_bare(inputs), **_bare(options)))

    def __array_function__(self, function, types, arguments, options):
        return (asarray if function is np.asarray else _function(function.__name__))(*arguments, **options)

    def __getattr__(self, name):
        if name.startswith("_") or not hasattr(real.ndarray, name):
            raise AttributeError(name)
        value = getattr(self._data, name)
        if not callable(value):
            return _on_device(value) if name == "T" else value

        def method(*arguments, **options):
            _check_call(getattr(real.ndarray, name), (self, *arguments), options)
            return _on_device(value(*_bare(arguments), **_bare(options)))

        return method

    def get(self):
        transfers["to host"] += self._data.nbytes
        return self._data.copy()

    def __getitem__(self, index):
        return _on_device(self._data[_bare(index)])

    def __setitem__(self, index, value):
        self._data[_bare(index)] = _bare(value)

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return map(self.__getitem__, range(len(self)))

    def __float__(self):
        return float(self.get())

    def __int__(self):
        return int(self.get())

    def __bool__(self):
        return operator.truth(self.get())


def asarray(array):
    transfers["to device"] += array.nbytes
    return DeviceArray(np.array(array))


@cache
def compiled(code):
    with tempfile.TemporaryDirectory() as folder:
        source = "\n".join(
            [Path(__file__).with_name("cuda_shim.h").read_text(), code, *(f"LAUNCHER({name})" for name in KERNELS)]
        )
        command = [
            "g++",
            "-std=c++20",
            "-O1",
            "-shared",
            "-fPIC",
            "-pthread",
            "-x",
            "c++",
            "-",
            "-o",
            f"{folder}/kernels.so",
        ]
        subprocess.run(command, input=source, text=True, check=True)
        return ctypes.CDLL(f"{folder}/kernels.so")


class RawModule:
    def __init__(self, **options):
        real.RawModule(**options)  # it compiles lazily, so this only checks the arguments
        self._library = compiled(options["code"])

    def get_function(self, name):
        def launch(grid, block, arguments):
            arrays = [one._data for one in arguments if not isinstance(one, np.int64)]
            assert all(
                array.flags.c_contiguous and array.dtype in (np.float64, np.int64, np.uint32) for array in arrays
            )
            words = (ctypes.c_longlong * len(arguments))(
                *(one if isinstance(one, np.int64) else one._data.ctypes.data for one in arguments)
            )
            with _LAUNCHING:  # on a smaller grid, which the kernels stride over
                assert not getattr(self._library, f"launch_{name}")(
                    min(grid[0], 2), grid[1], min(block[0], 2), words, len(words)
                )

        return launch


ndarray = DeviceArray
cuda = SimpleNamespace(runtime=SimpleNamespace(getDeviceCount=lambda: 1, memGetInfo=lambda: (free_bytes[0], 16 << 30)))


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0)


def __getattr__(name):
    if name.startswith("_") or not hasattr(real, name):
        raise AttributeError(name)
    return _function(name)
