"""What the tests of the GPU back end share."""

import ctypes
import shutil
import sys
from importlib.metadata import files

import pytest

needs_cuda_tools = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("g++"), reason="needs CuPy's wheel and g++"
)


def use_stand_in(monkeypatch):
    from tests.support import cupy_stand_in

    monkeypatch.setattr("linkfit.engine.cuda.backend.import_module", lambda name: cupy_stand_in)
    cupy_stand_in.transfers.clear()
    cupy_stand_in.calls.clear()
    return cupy_stand_in


def compiled_by_nvrtc(code, options, architecture):
    """Return the binary. A warning counts as an error."""
    for library in sorted(files("nvidia-cuda-nvrtc-cu12"), key=str):
        if library.name.startswith(("libnvrtc.so", "libnvrtc-builtins.so")):
            ctypes.CDLL(str(library.locate()), ctypes.RTLD_GLOBAL)
    from cupy.cuda import nvrtc

    program = nvrtc.createProgram(code, "kernels.cu", [], [])
    try:
        nvrtc.compileProgram(program, [*options, f"--gpu-architecture={architecture}"])
    finally:
        assert not nvrtc.getProgramLog(program).strip("\0")
    return nvrtc.getCUBIN(program)
