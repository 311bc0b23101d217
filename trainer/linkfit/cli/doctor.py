"""`linkfit doctor` describes the installation, and checks a GPU's fits against the CPU's."""

import os
import platform
import sys
from collections.abc import Callable, Iterator
from importlib import import_module, metadata
from pathlib import Path
from typing import NamedTuple

import click

from linkfit import __version__

# Each has the names under which it may be installed. CuPy has one for each major version of CUDA.
_PACKAGES = {
    "NumPy": ("numpy",),
    "SciPy": ("scipy",),
    "Numba": ("numba",),
    "llvmlite": ("llvmlite",),
    "pandas": ("pandas",),
    "pyarrow": ("pyarrow",),
    "ONNX Runtime": ("onnxruntime", "onnxruntime-gpu"),
    "gRPC": ("grpcio",),
    "CuPy": ("cupy", "cupy-cuda11x", "cupy-cuda12x", "cupy-cuda13x"),
    "Dask": ("dask",),
    "distributed": ("distributed",),
    "scikit-learn": ("scikit-learn",),
    "Matplotlib": ("matplotlib",),
}
_LABEL_WIDTH = 24


class Finding(NamedTuple):
    """One line of a section."""

    label: str
    text: str
    is_failure: bool = False


def versions() -> Iterator[Finding]:
    yield Finding("linkfit", __version__)
    yield Finding("Python", f"{platform.python_version()}, on {platform.system()} {platform.machine()}")
    for label, names in _PACKAGES.items():
        found = [distribution.version for name in names for distribution in metadata.distributions(name=name)]
        yield Finding(label, found[0] if found else "not installed")


def threads() -> Iterator[Finding]:
    from threadpoolctl import threadpool_info

    from linkfit.engine.executors.threads import available_threads

    yield Finding("usable cores", f"{available_threads()} of {os.cpu_count()}")
    import_module("scipy.linalg")  # SciPy brings a second BLAS, which must be loaded to be found.
    libraries = [library for library in threadpool_info() if library["user_api"] == "blas"]
    for library in libraries:
        name = f"{library['internal_api']} {library['version']}"
        kernel = library.get("architecture") or "unknown"
        file = Path(library["filepath"]).name
        yield Finding("BLAS", f"{name}, kernel {kernel}, threads {library['num_threads']} ({file})")
    if not libraries:
        yield Finding("BLAS", "none found whose threads can be set")
    if core_type := os.environ.get("OPENBLAS_CORETYPE"):
        yield Finding("OPENBLAS_CORETYPE", f"set to {core_type}, so OpenBLAS does not pick its kernel for this CPU")


def caches() -> Iterator[Finding]:
    from linkfit import kernel_cache

    kept = kernel_cache.writable_folder()
    yield Finding("kernels", str(kernel_cache.folder()))
    if kept != kernel_cache.folder():
        yield Finding("which is read-only", f"so {kept} is used" if kept else "and there is no temporary folder")
    if kernel_cache.is_filled():
        yield Finding("compiled", "yes")
    elif kernel_cache.policy() == kernel_cache.WAIT:
        yield Finding("compiled", "not all, so a large fit may wait for them. `linkfit doctor --compile` does it now")
    else:
        yield Finding("compiled", "not yet, so a large fit is slower. `linkfit doctor --compile` does it now")


def devices() -> Iterator[Finding]:
    from linkfit.engine.cuda.devices import describe_gpus
    from linkfit.engine.cuda.placement import gpu_obstacle

    if obstacle := gpu_obstacle():
        yield Finding("GPU", f"none is usable, since {obstacle}")
        return
    for label, text in describe_gpus():
        yield Finding(label, text)


def gpu_against_cpu() -> Iterator[Finding]:
    from linkfit.engine.cuda.placement import gpu_obstacle

    if gpu_obstacle():
        return
    from linkfit.estimators.device_check import TOLERANCE, compare_devices

    yield Finding("tolerance", f"{TOLERANCE:.0e}, in coefficients, predictions and standard errors")
    yield Finding("times", "these fits are small and include compiling, so they do not show a GPU's speed")
    for comparison in compare_devices():
        if comparison.error:
            text = f"FAILS on the GPU with {comparison.error}"
        else:
            verdict = "agrees" if comparison.agrees else "DIFFERS"
            times = f"CPU {comparison.cpu_seconds:.2f} s, GPU {comparison.gpu_seconds:.2f} s"
            text = f"{verdict}: largest difference {comparison.difference:.1e}, {times}"
        yield Finding(comparison.model, text, is_failure=not comparison.agrees)


# A section that finds nothing is left out.
SECTIONS: list[tuple[str, Callable[[], Iterator[Finding]]]] = [
    ("Versions", versions),
    ("Threads", threads),
    ("Caches", caches),
    ("Devices", devices),
    ("The GPU against the CPU", gpu_against_cpu),
]


@click.command()
@click.option(
    "--compile", "compiles", is_flag=True, help="First compile the CPU's kernels, as an image's build should."
)
def doctor(compiles: bool) -> None:
    """Print versions, threads, caches and devices. With a GPU, fit small models on it and on the CPU, and compare them.

    The exit code is 1 if any of those disagree. Having no GPU is not a failure.
    """
    if compiles:
        from linkfit.precompile import compile_kernels

        click.echo("Compiling the kernels, which takes up to a minute.", err=True)
        compile_kernels()
    failures = []
    for title, section in SECTIONS:
        for number, finding in enumerate(section()):
            if number == 0:
                click.echo(title)
            click.echo(f"  {finding.label:<{_LABEL_WIDTH}} {finding.text}")
            if finding.is_failure:
                failures.append(finding.label)
    if failures:
        click.echo(f"Error: These checks failed: {'; '.join(failures)}.", err=True)
        sys.exit(1)
