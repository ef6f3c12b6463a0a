"""The kernel cache, on a small package that is imported afresh as a new process would."""

import importlib
import sys

import numba
import pytest

from solvers.numerics import compilation

CALLER = """
from numba import float64
from solvers.numerics.compilation import kernel
from toy_kernels.callee import factor

@kernel(float64)
def scaled(x):
    return factor() * x
"""
CALLEE = """
from solvers.numerics.compilation import inlined

@inlined
def factor():
    return {}
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    folder = tmp_path / "toy_kernels"
    folder.mkdir()
    (folder / "caller.py").write_text(CALLER)
    (folder / "callee.py").write_text(CALLEE.format(2))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    return folder


def load():
    """The kernel's result at 1, and whether it came from the cache."""
    for name in ("toy_kernels", "toy_kernels.caller", "toy_kernels.callee"):
        sys.modules.pop(name, None)
    compilation.cache_folder.cache_clear()
    scaled = importlib.import_module("toy_kernels.caller").scaled
    return scaled(1.0), bool(scaled.stats.cache_hits)


def test_a_kernel_is_compiled_once(package):
    assert [load(), load()] == [(2, False), (2, True)]
    assert numba.config.CACHE_DIR == ""


def test_editing_a_callee_in_another_file_recompiles(package):
    load()
    (package / "callee.py").write_text(CALLEE.format(3))
    assert load() == (3, False)


def test_each_cpu_type_has_its_own_folder(package, monkeypatch):
    native = compilation.cache_folder(package)
    compilation.cache_folder.cache_clear()
    monkeypatch.setattr(numba.config, "CPU_NAME", "another")
    assert compilation.cache_folder(package) != native


def test_an_unwritable_install_caches_in_the_users_folder(package, tmp_path):
    # A file in the folder's place stops even root, which permissions would not.
    (package / "__pycache__").touch()
    assert [load(), load()] == [(2, False), (2, True)]
    assert list((tmp_path / "home").rglob("*.nbc"))


def test_with_nowhere_to_write_the_kernel_still_runs(package, tmp_path):
    (package / "__pycache__").touch()
    (tmp_path / "home").touch()
    assert [load(), load()] == [(2, False), (2, False)]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 100])
def test_a_cut_cache_file_is_replaced(package, suffix, kept):
    load()
    (entry,) = package.rglob(f"*.{suffix}")
    entry.write_bytes(entry.read_bytes()[:kept])
    assert [load(), load(), load()] == [(2, False), (2, False), (2, True)]
