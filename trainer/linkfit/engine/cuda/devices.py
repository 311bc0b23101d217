"""Describes the GPUs that this process can see."""

from collections.abc import Iterator

from linkfit.engine.cuda.backend import cupy


def describe_gpus() -> Iterator[tuple[str, str]]:
    """Yield a label and a description for CUDA itself, and for each device. There must be a usable one."""
    runtime = cupy().cuda.runtime
    yield "CUDA", f"runtime {_version(runtime.runtimeGetVersion())}, driver {_version(runtime.driverGetVersion())}"
    for number in range(runtime.getDeviceCount()):
        properties = runtime.getDeviceProperties(number)
        name = properties["name"].decode()
        capability = f"{properties['major']}.{properties['minor']}"
        gibibytes = properties["totalGlobalMem"] / 2**30
        use = ", which fits use" if number == runtime.getDevice() else ""
        yield f"GPU {number}", f"{name}, compute capability {capability}, {gibibytes:.0f} GiB{use}"


def _version(number: int) -> str:
    """CUDA gives it as 1000 * major + 10 * minor."""
    major, rest = divmod(number, 1000)
    return f"{major}.{rest // 10}"
