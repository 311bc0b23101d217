"""A strict stand-in for CuPy. It computes with NumPy, and runs the real kernel source through cuda_shim.h.

It refuses any mixing of host and device arrays, and checks each call against the real package.

`transfers` counts bytes. `calls` counts these:

    launches    kernels, and array operations that compute or copy, though CuPy may need several kernels for one
    uploads     asarray()
    downloads   get()
    waits       whatever else makes the host wait for the device, such as float(), bincount() or a boolean mask
"""

import ctypes
import inspect
import operator
import re
import subprocess
import tempfile
import threading
from collections import Counter
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import cupy as real
import cupyx.scipy.special
import numpy as np

_LAUNCHING = threading.Lock()  # the shim's grid is global, as one CUDA stream runs one kernel at a time
_COMPILING = threading.RLock()
_libraries = {}  # by their source
transfers = Counter()
calls = Counter()
free_bytes = [16 << 30]
most_threads = 2  # in a block; the kernels stride over a smaller grid than they were launched on

# The host needs a value from the device for these: their result, or its length.
_WAITING = {
    "argwhere", "bincount", "compress", "delete", "extract", "flatnonzero", "histogram", "item", "nonzero", "tolist",
    "trim_zeros", "unique",
}  # fmt: skip
# The letters by which the shim names the types of a kernel's parameters. A capital is a pointer.
_LETTERS = {np.dtype(np.float64): "d", np.dtype(np.int64): "i", np.dtype(np.uint32): "u"}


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


@cache
def _signature(function):
    try:
        return inspect.signature(function)
    except ValueError:  # compiled functions may not tell their signature
        return None


def _check_call(function, arguments, options):
    if signature := _signature(function):
        signature.bind(*arguments, **options)


def _counted(name, function, arguments, options):
    arguments = _bare(arguments)
    result = function(*arguments, **_bare(options))
    if name in _WAITING or (name == "where" and len(arguments) == 1):
        calls["waits"] += 1
    is_view = isinstance(result, np.ndarray) and any(
        isinstance(argument, np.ndarray) and np.may_share_memory(result, argument) for argument in arguments
    )
    is_empty = isinstance(result, np.ndarray) and not result.size
    if not (is_view or is_empty):
        calls["launches"] += 1
    return _on_device(result)


def _index(index):
    """Return the bare index, and whether it holds an array."""
    index = _bare(index)
    arrays = [part for part in (index if isinstance(index, tuple) else [index]) if isinstance(part, np.ndarray)]
    if any(array.dtype == bool for array in arrays):
        calls["waits"] += 1
    return index, bool(arrays)


def _function(name):
    def call(*arguments, **options):
        _check_call(getattr(real, name), arguments, options)
        return _counted(name, getattr(np, name), arguments, options)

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
        calls["launches"] += 1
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
            return _counted(name, getattr(np.ndarray, name), (self, *arguments), options)

        return method

    def get(self):
        calls["downloads"] += 1
        transfers["to host"] += self._data.nbytes
        return self._data.copy()

    def _awaited(self):
        calls["waits"] += 1
        transfers["to host"] += self._data.nbytes
        return self._data

    def __getitem__(self, index):
        index, copies = _index(index)
        if copies:
            calls["launches"] += 1
        return _on_device(self._data[index])

    def __setitem__(self, index, value):
        calls["launches"] += 1
        self._data[_index(index)[0]] = _bare(value)

    def __len__(self):
        return len(self._data)

    def __iter__(self):
        return map(self.__getitem__, range(len(self)))

    def __float__(self):
        return float(self._awaited())

    def __int__(self):
        return int(self._awaited())

    def __bool__(self):
        return operator.truth(self._awaited())


def asarray(array):
    calls["uploads"] += 1
    transfers["to device"] += array.nbytes
    return DeviceArray(np.array(array))


def empty(shape):
    """It launches nothing. The NaNs show up any value that a kernel fails to write."""
    return DeviceArray(np.full(shape, np.nan))


def compiled(code):
    with _COMPILING:
        if code not in _libraries:
            compile_together("", [code])
        return _libraries[code]


def compile_together(shared, definitions):
    """Compile the module `shared + definition` for each definition, all in one call of the compiler."""
    definitions = sorted(set(definitions))
    names = re.findall(r"__global__ void (\w+)", "".join(definitions))
    shim = Path(__file__).with_name("cuda_shim.h").read_text()
    source = "\n".join([shim, shared, *definitions, *(f"LAUNCHER({name})" for name in names)])
    with _COMPILING, tempfile.TemporaryDirectory() as folder:
        options = ["-std=c++17", "-O1", "-ffp-contract=off", "-shared", "-fPIC", "-pthread", "-pipe", "-x", "c++"]
        subprocess.run(["g++", *options, "-", "-o", f"{folder}/kernels.so"], input=source, text=True, check=True)
        library = ctypes.CDLL(f"{folder}/kernels.so")
        _libraries.update({shared + definition: library for definition in definitions})


def _letter(argument):
    if isinstance(argument, DeviceArray):
        assert argument._data.flags.c_contiguous
        return _LETTERS[argument.dtype].upper()
    assert isinstance(argument, np.generic), "a kernel takes only device arrays and NumPy's numbers"
    return _LETTERS[argument.dtype]


def _word(argument):
    return argument._data.ctypes.data if isinstance(argument, DeviceArray) else int(argument.view(np.int64))


class RawModule:
    def __init__(self, **options):
        real.RawModule(**options)  # it compiles lazily, so this only checks the arguments
        self._library = compiled(options["code"])

    def get_function(self, name):
        launcher = getattr(self._library, f"launch_{name}")

        def launch(grid, block, arguments):
            assert min(grid) > 0, "CUDA refuses an empty grid"
            types = "".join(map(_letter, arguments))
            words = (ctypes.c_longlong * len(arguments))(*map(_word, arguments))
            with _LAUNCHING:
                calls["launches"] += 1
                if launcher(min(grid[0], 2), grid[1], min(block[0], most_threads), words, types.encode()):
                    raise TypeError(f"the kernel {name} does not take arguments of the types {types}")

        return launch


ndarray = DeviceArray
cuda = SimpleNamespace(
    runtime=SimpleNamespace(
        getDeviceCount=lambda: 1,
        getDevice=lambda: 0,
        getDeviceProperties=lambda device: {"name": b"Stand-in", "major": 9, "minor": 0, "totalGlobalMem": 16 << 30},
        driverGetVersion=lambda: 12040,
        runtimeGetVersion=lambda: 12020,
        memGetInfo=lambda: (free_bytes[0], 16 << 30),
    )
)


def get_default_memory_pool():
    return SimpleNamespace(free_bytes=lambda: 0)


def __getattr__(name):
    if name.startswith("_") or not hasattr(real, name):
        raise AttributeError(name)
    return _function(name)
