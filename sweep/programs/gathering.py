"""From a command and the spec's `[program]` to a `Program`, with the files that it uses."""

import glob
import itertools
import json
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from sweep.errors import SpecError
from sweep.names import Names
from sweep.programs import executables, scripts
from sweep.programs.files import files_in, is_clutter, is_inside, option_and_path
from sweep.programs.inventory import MOST_CARRIED, Inventory
from sweep.programs.placeholders import Placeholder, Text, Unwritable, parsed
from sweep.programs.program import Located, Program

_TEMPLATE_SUFFIX = re.compile(r"(?<=.)\.(template|tmpl|tpl)$")


def gathered(
    command: Sequence[Any],
    folder: Path,
    template: Sequence[str] = (),
    results: str | None = None,
    files: Sequence[str] = (),
) -> Program:
    words = [_word(each) for each in command]
    if not words or not words[0]:
        raise SpecError('solver names no program. Write, say, ["./model", "{sigma}"].')
    folder = folder.resolve()
    keys = {"template": list(template), "results": results, "files": list(files)}
    reference = json.dumps({"command": words, "folder": str(folder), **keys})
    try:
        gathering = _Gathering(folder, results)
        for name in template:
            gathering.add_template(name)
        for pattern in files:
            gathering.add_files(pattern)
        return gathering.program(words, reference)
    except OSError as error:
        raise SpecError(f"can't read {error.filename}: {error.strerror}.") from None


def _word(item: Any) -> str:
    if isinstance(item, os.PathLike) or type(item) in (int, float):
        return str(item)
    if not isinstance(item, str) or "\0" in item:
        hint = ' In YAML, a placeholder needs quotes: "{sigma}".' if isinstance(item, dict) else ""
        raise SpecError(f"solver has {item!r}, but a command's items are text.{hint}")
    return item


class _Gathering:
    def __init__(self, folder: Path, results: str | None) -> None:
        if results is not None and (not is_inside(results) or re.search(r"[{\0]", results)):
            raise SpecError(
                f'[program] results = "{results}" must be a plain name such as "out.json". '
                "Each point has its own folder to write it in."
            )
        self._folder, self._results = folder, results and os.path.normpath(results)
        self._inventory = Inventory(self._results)
        self._templates: dict[str, Text] = {}
        self._names: list[str] = []
        self._is_matlab = False

    def add_template(self, written: str) -> None:
        path = self._path(written)
        if not os.path.isfile(path):
            raise SpecError(f"[program] template {path} does not exist. {self._hint(path)}".strip())
        content = path.read_bytes().removeprefix(b"\xef\xbb\xbf")
        if b"\0" in content:
            raise SpecError(f"[program] template {path} is UTF-16, or no text. Save it as UTF-8.")
        text = self._parsed(content.decode(errors="surrogateescape"), written)
        self._inventory.filled_as[path] = name = _TEMPLATE_SUFFIX.sub("", path.name)
        if name in self._templates or name == self._results:
            raise SpecError(f'[program] gives two files the name "{name}". Rename one.')
        self._templates[name] = text

    def add_files(self, pattern: str) -> None:
        whole = self._path(pattern)
        found = [whole] if os.path.exists(whole) else self._matches(pattern)
        if not found:
            hint = self._hint(whole)
            raise SpecError(
                f'[program] files has "{pattern}", which matches nothing. {hint}'.strip()
            )
        for top in found:
            base = self._folder if top.is_relative_to(self._folder) else top.parent
            for path in files_in(top):
                self._inventory.copy(path, str(path.relative_to(base)))

    def program(self, words: list[str], reference: str) -> Program:
        first = executables.located(words[0], self._folder)
        executables.require_executable(first)
        self._is_matlab = bool(re.search(r"matlab|octave", " ".join(words)))
        arguments: list[Text | Located] = []
        interpreter = ""
        if executables.is_interpreter(first, self._folder):
            interpreter = str(first) if "/" in words[0] else words[0]
        else:
            executables.require_startable(first)
            arguments.append(self._in_place("", first, words[0] if "/" in words[0] else str(first)))
        for before, word in itertools.pairwise(words):
            arguments.append(self._argument(word, before, bool(interpreter)))
        for path in self._inventory.filled_as:
            if scripts.is_code(path) or scripts.is_code_name(self._inventory.filled_as[path]):
                self._copy_named_in(path.read_text(errors="replace"))
        files = self._inventory.read()
        named = (path.name for path in (*_paths(arguments), *self._inventory.copied.values()))
        name = next(filter(scripts.is_code_name, named), first.name) if interpreter else first.name
        return Program(
            name=name,
            folder=self._folder,
            interpreter=interpreter,
            arguments=tuple(arguments),
            files=files,
            copied=self._inventory.copied,
            templates=self._templates,
            results=self._results,
            reference=reference,
        )

    def _argument(self, word: str, before: str, is_interpreted: bool) -> Text | Located:
        text = self._parsed(word, "solver")
        option, name = option_and_path(word)
        path = self._path(name)
        if path in self._inventory.filled_as:
            return (option + self._inventory.filled_as[path],)
        if not name or os.path.normpath(name) in (self._results, *self._templates):
            return text
        if os.path.isdir(path):
            holds_results = f"{self._results}/".startswith(f"{os.path.normpath(name)}/")
            is_path = "/" in name or option == "--project="
            if is_path and not holds_results and not os.path.isabs(name):
                return Located(option, path, os.path.normpath(name))
        elif os.path.isfile(path):
            is_plain_word = "." not in name and "/" not in name
            if scripts.is_code(path) and (
                not is_plain_word or (is_interpreted and before[:1] != "-")
            ):
                return self._in_place(option, path, name)
            if is_inside(name) and name[0] != "~" and path.stat().st_size <= MOST_CARRIED // 4:
                self._inventory.copy(path, os.path.normpath(name))
            elif not os.path.isabs(name):
                return self._in_place(option, path, name)
        elif is_interpreted and _is_a_script(word) and not before.startswith("--"):
            raise SpecError(f"the script {path} does not exist. {self._hint(path)}".strip())
        if is_interpreted:  # The argument may be code, as after `-e` or `-batch`.
            self._copy_named_in(word)
            if before == "-m":
                for each in scripts.module_files(self._folder, f"{word}.__main__"):
                    self._inventory.copy(each, str(each.relative_to(self._folder)))
        return text

    def _parsed(self, text: str, place: str) -> Text:
        """One name is kept for a parameter that is written in two ways, as σ and sigma."""
        try:
            parts = list(parsed(text))
        except Unwritable as error:
            raise SpecError(f"in {place}, {error}") from None
        for i, part in enumerate(parts):
            if isinstance(part, Placeholder):
                if (name := Names.of(self._names).find(part.name)) is None:
                    self._names.append(name := part.name)
                parts[i] = Placeholder(name, part.format)
        return tuple(parts)

    def _in_place(self, option: str, path: Path, written: str) -> Located:
        label = path.name if written[0] in "/~" else os.path.normpath(written)
        self._inventory.add(path, label)
        return Located(option, path, label)

    def _copy_named_in(self, text: str) -> None:
        for path in scripts.named_in(text, self._folder, self._is_matlab):
            if is_inside(name := os.path.relpath(path, self._folder)):
                self._inventory.copy(self._path(name), name)

    def _path(self, written: str) -> Path:
        return Path(os.path.normpath(self._folder / os.path.expanduser(written)))

    def _matches(self, pattern: str) -> list[Path]:
        names = glob.glob(os.path.expanduser(pattern), root_dir=self._folder, recursive=True)
        kept = (n for n in names if not any(p != ".." and is_clutter(p) for p in Path(n).parts))
        return sorted(map(self._path, kept))

    def _hint(self, path: Path) -> str:
        beside = sorted(os.listdir(path.parent)) if os.path.isdir(path.parent) else []
        return Names.of(beside).hint(path.name, otherwise="")


def _is_a_script(word: str) -> bool:
    return scripts.is_code_name(word) and bool(re.fullmatch(r"[\w.][\w./+-]*", word))


def _paths(arguments: Sequence[Text | Located]) -> Iterator[Path]:
    return (each.path for each in arguments if isinstance(each, Located))
