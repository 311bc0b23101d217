"""Whether a fit runs on a GPU, and shards whose passes do."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from linkfit.engine.cuda.backend import CUDA, cupy, kernels
from linkfit.engine.cuda.transfers import download
from linkfit.engine.executors.base import Shards, U
from linkfit.engine.shard import Shard
from linkfit_scorer.errors import UnsupportedError

_WORTH_IT = 5e7  # values of the model matrix; a smaller fit ends on the CPU before a GPU has started
_RESERVE = 2 << 30  # bytes of device memory left for a pass's temporaries


def place(shards: Shards[Shard], asked: str, values: float) -> tuple[Shards[Shard], str]:
    if asked == "cpu" or (asked == "auto" and values < _WORTH_IT):
        return shards, "cpu"
    obstacles = shards.each(_obstacle_beside)  # asked where the shards are, which may be other machines
    obstacle = next(filter(None, obstacles), None)
    if obstacle and asked == "cuda":
        raise UnsupportedError(f'device="cuda" needs a usable GPU, but {obstacle}. Use device="cpu" or "auto".')
    return (shards, "cpu") if obstacle else (DeviceShards(shards), "cuda")


def _obstacle_beside(shard: Shard) -> str | None:
    return gpu_obstacle()


def gpu_obstacle() -> str | None:
    """Say why this process cannot use a GPU, in words that follow "but". Return None if it can."""
    try:
        library = cupy()
    except ImportError:
        return 'CuPy is not installed (it comes with the extra "gpu")'
    try:
        if not library.cuda.runtime.getDeviceCount():
            return "there is none"
        kernels(library)
    except Exception as error:  # a missing driver, device or compiler each has its own class
        return f"CUDA says: {str(error).strip()[:300]}"
    return None


class DeviceShards(Shards[Shard]):
    """The shards stay where they are. Each gets a copy on the device, which is kept if there is room for it."""

    def __init__(self, host: Shards[Shard]) -> None:
        self._host = host

    def __len__(self) -> int:
        return len(self._host)

    def each(self, function: Callable[[Shard], U]) -> Iterator[U]:
        return self._host.each(partial(_on_device, function))

    def sum(self, function: Callable[[Shard], U]) -> U:
        return self._host.sum(partial(_on_device, function))

    def map_with(self, function: Callable[[Shard, Any], Any], arguments: Sequence[Any]) -> Shards[Any]:
        return DeviceShards(self._host.map_with(function, arguments))


def _on_device(function: Callable[[Shard], U], shard: Shard) -> U:
    cp = cupy()
    uploaded = shard.scratch.get("device")
    if uploaded is None:
        uploaded = CUDA.upload(shard)
        if cp.cuda.runtime.memGetInfo()[0] + cp.get_default_memory_pool().free_bytes() > _RESERVE:
            shard.scratch["device"] = uploaded
    return download(cp, function(uploaded))
