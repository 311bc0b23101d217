"""Where compiled kernels are kept, and whether a pass should use them yet. This module does not load Numba.

Compiling takes longer than most fits. So the first large fit makes its passes in NumPy, and starts a process that
fills the cache. The inner loops of a lasso and of crossed groups have no such form, and are compiled when needed.
"""

import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path

from linkfit_scorer.errors import ParameterError
from linkfit_scorer.names import listing, quote

POLICY_VARIABLE = "LINKFIT_KERNELS"
BACKGROUND = "background"
WAIT = "wait"  # for the kernels to compile, so that the first fit equals later ones to the bit

_READY = "ready"
_COMPILING = "compiling"
_ABANDONED_SECONDS = 600  # after which a process that was compiling is taken to have died
_WORTH_COMPILING = 1e9  # rows that have passed through NumPy. Compiling here would have been quicker by now.
# Numba notices a change only in a kernel's own file, and not in what it calls. So the folder is named for them all.
SOURCES = (
    "jit.py", "engine/cpu/single_pass.py", "engine/cpu/program.py", "engine/cpu/kernels/*.py",
    "linalg/sparse/kernels.py", "solvers/sweeps.py", "solvers/working_sets/kernels.py",
)  # fmt: skip


def root() -> Path:
    if given := os.environ.get("LINKFIT_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR"):
        return Path(given).absolute()
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (It never raises.)
    return Path(user_cache).absolute() / "linkfit"


@cache
def folder() -> Path:
    """Return the one for these kernels, this Numba, this Python and this processor."""
    package = Path(__file__).parent
    digest = hashlib.sha256(f"{package} {metadata.version('numba')} {sys.version} {_processor()}".encode())
    for path in sorted(path for pattern in SOURCES for path in package.glob(pattern)):
        digest.update(path.read_bytes())
    return root() / f"kernels-{digest.hexdigest()[:16]}"


@cache
def writable_folder() -> Path | None:
    """Numba reads only a cache that it could also write. A read-only one is copied to the temporary folder."""
    if _is_writable(folder()):
        return folder()
    with suppress(OSError):
        spare = _private_temporary_folder() / folder().name
        if (folder() / _READY).exists() and not (spare / _READY).exists():
            with tempfile.TemporaryDirectory(dir=spare.parent) as staging:
                copy = Path(staging) / "copy"
                for path in filter(Path.is_file, folder().rglob("*")):  # Their permissions must not come along.
                    (copy / path.relative_to(folder())).parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(path, copy / path.relative_to(folder()))
                with suppress(OSError):  # Another process may have been quicker.
                    copy.rename(spare)
        return spare if _is_writable(spare) else None
    return None


def is_filled() -> bool:
    kept = writable_folder()
    return kept is not None and (kept / _READY).exists()


def mark_filled() -> None:
    if kept := writable_folder():
        (kept / _READY).touch()


def mark_finished() -> None:
    if kept := writable_folder():
        (kept / _COMPILING).unlink(missing_ok=True)


def policy() -> str:
    value = os.environ.get(POLICY_VARIABLE) or BACKGROUND
    if value not in (BACKGROUND, WAIT):
        raise ParameterError(f"{POLICY_VARIABLE} is {quote(value)}, but must be one of {listing([BACKGROUND, WAIT])}.")
    return value


class _Readiness:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.uses_kernels = False
        self._rows_without = 0
        self._has_asked = False

    def __call__(self, rows: int) -> bool:
        """Whether to use the kernels. If not, count these rows as run on NumPy, and have the kernels compiled."""
        if self.uses_kernels:
            return True
        with self._lock:
            self._rows_without += rows
            self.uses_kernels = policy() == WAIT or is_filled() or self._rows_without > _WORTH_COMPILING
            if not (self.uses_kernels or self._has_asked):
                self._has_asked = True
                _compile_in_background()
            return self.uses_kernels


are_ready = _Readiness()


def _compile_in_background() -> None:
    """One process does it for all that share the cache. It has the lowest priority, and outlives a short script."""
    kept = writable_folder()
    if kept is None or getattr(sys, "frozen", False):
        return
    claim = kept / _COMPILING
    with suppress(OSError):
        if claim.exists() and time.time() - claim.stat().st_mtime > _ABANDONED_SECONDS:
            claim.unlink()
        claim.touch(exist_ok=False)
        environment = os.environ | {
            POLICY_VARIABLE: WAIT,
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        }
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "linkfit.precompile"],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=environment,
            start_new_session=True,
        )
        threading.Thread(target=process.wait, daemon=True).start()
        if hasattr(os, "setpriority"):
            os.setpriority(os.PRIO_PROCESS, process.pid, 19)


def _processor() -> str:
    """An image names the processor that it is compiled for, so that its kernels serve on any node."""
    if named := os.environ.get("NUMBA_CPU_NAME"):
        return f"{named} {os.environ.get('NUMBA_CPU_FEATURES')}"
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return f"{platform.machine()} {platform.processor()}"


def _is_writable(path: Path) -> bool:
    try:
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError:
        return False
    return True


def _private_temporary_folder() -> Path:
    """The cache holds code, so no other user may be able to write to it."""
    if not hasattr(os, "getuid"):
        return Path(tempfile.mkdtemp(prefix="linkfit-"))
    path = Path(tempfile.gettempdir()) / f"linkfit-{os.getuid()}"
    path.mkdir(mode=0o700, exist_ok=True)
    status = path.lstat()
    is_private = status.st_uid == os.getuid() and not status.st_mode & 0o077 and not path.is_symlink()
    return path if is_private else Path(tempfile.mkdtemp(prefix="linkfit-"))
