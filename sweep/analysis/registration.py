"""Giving datasets `.sweep` whenever xarray is imported, without `import sweep` paying for that."""

import importlib
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_ACCESSOR = "sweep.analysis.accessor"


def add_accessor_to_xarray() -> None:
    if "xarray" in sys.modules:
        importlib.import_module(_ACCESSOR)
    else:
        sys.meta_path.insert(0, _AfterXarray())


class _AfterXarray:
    _searching = False

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if name != "xarray" or self._searching:
            return None
        self._searching = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._searching = False
        if spec is not None and spec.loader is not None:
            loader: Any = spec.loader
            execute = loader.exec_module

            def execute_and_register(module: ModuleType) -> None:
                execute(module)
                importlib.import_module(_ACCESSOR)

            loader.exec_module = execute_and_register
        return spec
