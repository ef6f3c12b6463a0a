"""Compile kernels with numba, and keep them in a cache that is never stale and never required.

Nothing here turns on `fastmath`. Without it LLVM may not reorder arithmetic, so a loop's vector
body and its scalar remainder round alike, and a point's result can't depend on its neighbours.
"""

import contextlib
import functools
import hashlib
import inspect
import os
import pickle
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite.binding
import numba
import numpy as np
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
Floats = NDArray[np.float64]

# Argument types. A writable array passes for a read-only one, so one compilation serves both.
IN = numba.types.Array(numba.float64, 1, "C", readonly=True)
IN_2D = numba.types.Array(numba.float64, 2, "C", readonly=True)
OUT = numba.float64[::1]
OUT_2D = numba.float64[:, ::1]

# numpy's error model divides without testing for zero, a branch that would stop vectorisation.
# Without the runtime (`_nrt`) no references are counted, and no array can be allocated.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def inlined(function: Function) -> Function:
    """Part of a kernel, merged into its caller so that a loop around it can vectorise."""
    return cast(Function, numba.njit(function, forceinline=True, **_OPTIONS))


def subroutine(function: Function) -> Function:
    """Part of a kernel, cached with it."""
    return cast(Function, numba.njit(function, **_OPTIONS))


def kernel(*argument_types: Any) -> Callable[[Function], Function]:
    """A function that Python calls, loaded or compiled now. Its caller provides all arrays."""

    def load(function: Function) -> Function:
        build = functools.partial(numba.njit, argument_types, nogil=True, **_OPTIONS)
        folder = cache_folder(Path(inspect.getfile(function)).parent)
        if folder is not None:
            try:
                with _numba_caching_in(folder):
                    return cast(Function, build(cache=True)(function))
            except (OSError, EOFError, RuntimeError, pickle.UnpicklingError):
                # A full disk or a damaged entry. Drop it, so that the next process can mend it.
                for entry in folder.glob(f"*/*.{function.__name__}-*"):
                    with contextlib.suppress(OSError):
                        entry.unlink()
        return cast(Function, build()(function))

    return load


@functools.cache
def cache_folder(package: Path) -> Path | None:
    """Where the kernels of the package in this folder are kept; None if nowhere is writable."""
    name = f"{package.name}-{_fingerprint(package)}"
    for root in _cache_roots(package):
        with contextlib.suppress(OSError):
            (root / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root / name).close()
            return root / name
    return None


def _cache_roots(package: Path) -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR)
    yield package / "__pycache__"
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if user.is_absolute():
        yield user / "sweep" / "kernels"


def _fingerprint(package: Path) -> str:
    """Changes with the CPU type, and with any source file that a kernel could call into.

    numba itself watches only the kernel's own file, and updates its index without a lock, so
    that different CPUs on one file system could take each other's code.
    """
    machine = (
        numba.__version__,
        numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name(),
        numba.config.CPU_FEATURES or _host_features(),
    )
    digest = hashlib.sha256(repr(machine).encode())
    for folder in (package, Path(__file__).parent):
        for source in sorted(folder.glob("[!.]*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()[:16]


def _host_features() -> str:
    try:
        return llvmlite.binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM can't list them on every platform.
        return ""


@contextlib.contextmanager
def _numba_caching_in(folder: Path) -> Iterator[None]:
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        yield
    finally:
        numba.config.CACHE_DIR = previous
