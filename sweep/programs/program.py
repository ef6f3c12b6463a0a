"""All that is known of a program, in a form that can be sent to any machine."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from sweep.contract import Declaration
from sweep.loading.description import PREVIOUS, Default, Description
from sweep.loading.fingerprint import digest
from sweep.programs.files import File
from sweep.programs.placeholders import Placeholder, Text

SEED = "rng"


@dataclass(frozen=True)
class Located:
    """An argument that names a file or folder, whose whole path the program is given."""

    prefix: str  # Such as "--data=".
    path: Path
    label: str


@dataclass(frozen=True)
class Program:
    name: str
    folder: Path  # The spec's.
    interpreter: str  # Looked for on each machine. Empty if the first argument is the program.
    arguments: tuple[Text | Located, ...]
    files: Mapping[Path, File]
    copied: Mapping[str, Path]  # Those of the files that each point gets, by their name there.
    templates: Mapping[str, Text]  # By their name there.
    results: str | None  # None: standard output.
    reference: str  # Finds it again, from any folder.

    @property
    def located(self) -> list[Located]:
        return [each for each in self.arguments if isinstance(each, Located)]

    @functools.cached_property
    def placeholders(self) -> list[Placeholder]:
        texts = [each for each in self.arguments if not isinstance(each, Located)]
        parts = (part for text in (*texts, *self.templates.values()) for part in text)
        return list(dict.fromkeys(part for part in parts if isinstance(part, Placeholder)))

    @property
    def texts(self) -> list[str]:
        """The plain parts of its command and its templates."""
        texts = [each for each in self.arguments if not isinstance(each, Located)]
        parts = (part for text in (*texts, *self.templates.values()) for part in text)
        return [part for part in parts if isinstance(part, str)]

    def description(self) -> Description:
        used = (each.name for each in self.placeholders)
        names = {name: None if name == PREVIOUS else Default.required for name in used}
        takes_rng = names.pop(SEED, None) is Default.required
        fingerprint = self._fingerprint()
        return Description(
            self.name,
            "",
            names,
            False,
            takes_rng,
            False,
            Declaration(),
            fingerprint,
            is_program=True,
        )

    def _fingerprint(self) -> dict[str, str]:
        words = [
            each.prefix + each.label if isinstance(each, Located) else _spelt(each)
            for each in self.arguments
        ]
        command = digest(Path(self.interpreter).name, words, self.results)
        digests = {each.label: each.digest[:16] for each in self.files.values()}
        digests |= {f"the template {k}": digest(_spelt(v)) for k, v in self.templates.items()}
        return digests | {"the command": command}


def _spelt(text: Text) -> list[str | tuple[str, str]]:
    return [part if isinstance(part, str) else (part.name, part.format) for part in text]
