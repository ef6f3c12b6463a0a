"""The folder of each array, whose name is the one that plain xarray shows."""

import itertools
import unicodedata
from collections.abc import Mapping

from sweep.names import without_slashes

_ALWAYS = ("status", "_sweep", "zarr.json")


class Folders:
    """Folder names that are distinct on any file system: "a/b" is `a%2Fb`, and R beside r `R~2`."""

    def __init__(self, given: Mapping[str, str]) -> None:
        """`given` holds the folders that names have already."""
        self.given = dict(given)
        self._taken = {_folded(folder) for folder in (*_ALWAYS, *given.values())}

    def of(self, name: str) -> str:
        """A name that is new gets its folder now."""
        if name not in self.given:
            stem = without_slashes(name)
            spellings = itertools.chain([stem], (f"{stem}~{n}" for n in itertools.count(2)))
            self.given[name] = next(each for each in spellings if _folded(each) not in self._taken)
            self._taken.add(_folded(self.given[name]))
        return self.given[name]


def _folded(name: str) -> str:
    """macOS ignores both letter case and the way in which accents are composed."""
    return unicodedata.normalize("NFD", name).casefold()
