"""What a store remembers of the files and variables that its results depend on."""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sweep.loading.inputs import ABSENT, Kind

_ROUNDS = 50_000


@dataclass(frozen=True)
class Dependency:
    """Something that the solver was seen to use, as it was then."""

    kind: str
    name: str
    state: str
    # Its path from "working", "solver" or "store": folders that may have moved, or be others now.
    places: tuple[tuple[str, str], ...] = ()
    # What the process that started the run had, if that differs from what a worker or a job had.
    at_launch: str = ""


@dataclass(frozen=True)
class Dependencies:
    observed: tuple[Dependency, ...] = ()
    declared: Mapping[str, Mapping[str, str]] = field(default_factory=dict)  # Digests, by pattern.
    store_folder: str = ""  # Where the store was at its last run.

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Dependencies":
        """The first release kept only `late_code`."""
        found = state.get("dependencies", {})
        observed = [
            Dependency(Kind.code, path, digest, (("store", relative),))
            for path, relative, digest in state["late_code"]
        ]
        for kind, name, digest, places, at_launch in found.get("observed", ()):
            observed.append(Dependency(kind, name, digest, tuple(places.items()), at_launch))
        return cls(tuple(observed), found.get("declared", {}), found.get("store_folder", ""))

    def as_state(self) -> dict[str, Any]:
        observed = [[e.kind, e.name, e.state, dict(e.places), e.at_launch] for e in self.observed]
        found = {"observed": observed, "declared": self.declared, "store_folder": self.store_folder}
        return {"late_code": [], "dependencies": found}

    def but(self, **changes: Any) -> "Dependencies":
        return dataclasses.replace(self, **changes)


def concealed(digest: str, like: str = "") -> str:
    """A variable's digest, salted and stretched so that a store does not give a password away.

    `like` is an earlier answer, to compare with.
    """
    if digest == ABSENT:
        return digest
    return _stretched(digest, like.partition("$")[0] if "$" in like else os.urandom(8).hex())


@functools.lru_cache(1024)
def _stretched(digest: str, salt: str) -> str:
    return (
        f"{salt}${hashlib.pbkdf2_hmac('sha256', digest.encode(), salt.encode(), _ROUNDS, 16).hex()}"
    )
