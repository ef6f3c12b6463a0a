"""The keys of a spec and their types, and validation that words its errors for users.

A key is a field of `SpecKeys`, or of one of its tables. `[sample]`, `[[figure]]` and each layer
have their keys beside their code. `docs/contributing.md` says where a new key is then used.
"""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar, get_type_hints

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, create_model

from sweep.design.design import unwrap_scalar
from sweep.expressions.values import find_units
from sweep.layers import LAYERS, load_layer
from sweep.layers.interface import Positive
from sweep.names import Names, format_value
from sweep.spec.problems import Problems

MAX_AXIS_LENGTH = 10**7  # The values of an axis are held in memory, in every solver process.


def has_mask(value: Any) -> bool:
    """Whether it is an array of which some part is masked."""
    return isinstance(value, np.ndarray) and bool(np.any(getattr(value, "mask", False)))


def _to_number(value: Any) -> Any:
    """A quantity or a masked value becomes text, to be refused: `float` would drop its meaning."""
    would_lose_meaning = has_mask(value) or isinstance(value, np.timedelta64) or find_units(value)
    return repr(value) if would_lose_meaning else unwrap_scalar(value)


def _to_integer(value: Any) -> Any:
    value = unwrap_scalar(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _path_to_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _to_list(value: Any) -> Any:
    value = [value] if isinstance(value, str | os.PathLike) else value
    return [*map(_path_to_text, value)] if type(value) in (list, tuple) else value


Number = Annotated[int | Annotated[float, Field(allow_inf_nan=False)], BeforeValidator(_to_number)]
Integer = Annotated[int, BeforeValidator(_to_integer)]
Count = Annotated[Integer, Field(ge=1, le=MAX_AXIS_LENGTH)]
Strings = Annotated[list[str], BeforeValidator(_to_list)]
Entries = dict[str, Any]
_Path = Annotated[str, BeforeValidator(_path_to_text)]
_PositiveNumber = Annotated[Number, Field(gt=0)]

# What the plain types in a layer's table stand for.
_LAYER_TYPES: dict[Any, Any] = {
    float: Number,
    Positive: _PositiveNumber,
    int: Integer,
    list[str]: Strings,
}


class KeyTable(BaseModel):
    """A table of keys. Unknown keys and wrong types are refused."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)

    @classmethod
    def key_names(cls) -> list[str]:
        """The keys that a user may write in this table."""
        return list(cls.model_fields)


class Range(KeyTable):
    """Evenly spaced values from `start` up to and including `stop`."""

    start: Number
    stop: Number
    step: Number | None = None
    num: Count | None = None
    scale: Literal["linear", "log"] = "linear"


class Cases(KeyTable):
    """`[cases]`, when it names a file."""

    file: _Path
    labels: Strings = []
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    rename: dict[str, str] = {}


class RunSettings(KeyTable):
    """`[run]`: settings that don't change what a point means."""

    timeout: _PositiveNumber | None = None
    retries: Annotated[Integer, Field(ge=0, le=1000)] = 0
    threads: Annotated[Integer, Field(ge=1, le=4096)] | None = None


class ProgramSettings(KeyTable):
    """`[program]`: the files of a solver that is a command."""

    template: Strings = []
    results: _Path | None = None
    files: Strings = []


class SpecKeys(KeyTable):
    """The top level. The tables' entries are checked one by one, so that each problem is found."""

    extends: Any = None  # These two are used up as the specs are merged.
    drop: Any = None
    solver: Any = None
    outputs: Annotated[Strings, Field(min_length=1)] | None = None
    inputs: Strings = []
    where: str | None = None
    replicates: Count | None = None
    seed: Annotated[Integer, Field(ge=0)] = 0
    common_random: bool = False
    continue_along: str | None = None
    fixed: Entries = {}
    grid: Entries = {}
    zip: Entries = {}
    cases: Any = None
    sample: Any = None
    derived: Entries = {}
    at: Entries = {}
    numerics: Entries = {}
    program: Entries = {}
    run: Entries = {}
    figure: Any = None

    @classmethod
    def key_names(cls) -> list[str]:
        """The fields, and the table of each layer, which `validate_layer_table` checks."""
        names = list(cls.model_fields)
        return [*names[: names.index("program")], *LAYERS, *names[names.index("program") :]]


Model = TypeVar("Model", bound=KeyTable)

# By the type of pydantic's error: what the value must be.
_EXPECTATIONS = {
    "dict_type": "a table of NAME = VALUE",
    "model_type": "a table of NAME = VALUE",
    "list_type": "a list",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a finite number",
    "too_short": "one entry or more",
    "invalid_key": "a name",
    "literal_error": "{expected}",
    "greater_than": "above {gt}",
    "greater_than_equal": "at least {ge}",
    "less_than_equal": "at most {le:,}",
}


def validate_table(
    model: type[Model], written: Any, place: str, problems: Problems
) -> Model | None:
    """`written` as a `model`, or None once its problems are noted."""
    try:
        return model.model_validate(written)
    except ValidationError as error:
        _note_errors(model, error, place, problems)
        return None


def validate_keys(
    model: type[Model], written: Mapping[str, Any], place: str, problems: Problems
) -> Model:
    """As `validate_table`, for a model of optional keys: the invalid ones are left out."""
    names, valid = model.key_names(), {}
    for key, value in written.items():
        # In YAML, a section whose entries are all commented out is None.
        is_skipped = key in names and (value is None or key not in model.model_fields)
        if not is_skipped and validate_table(model, {key: value}, place, problems):
            valid[key] = value
    return model.model_validate(valid)


def layer_table(key: str) -> type[KeyTable]:
    """The model of a layer's table, made from the TypedDict that its reader declares."""
    keys: Any = load_layer(key).reader.Table
    fields: dict[str, Any] = {}
    for name, plain_type in get_type_hints(keys).items():
        checked = _LAYER_TYPES.get(plain_type, plain_type)
        fields[name] = (checked, ...) if name in keys.__required_keys__ else (checked | None, None)
    return create_model(key, __base__=KeyTable, **fields)


def validate_layer_table(key: str, written: Any, problems: Problems) -> dict[str, Any]:
    """The valid entries of a layer's table. The problems of the others are noted."""
    if load_layer(key).reader.Table is None:
        if isinstance(written, Mapping) and all(isinstance(name, str) for name in written):
            return dict(written)
        problems.add(f"[{key}] must be a table of NAME = VALUE, not {format_value(written)}.")
        return {}
    model = layer_table(key)
    try:
        table = model.model_validate(written)
        return {name: value for name, value in table if name in table.model_fields_set}
    except ValidationError as error:
        invalid = _note_errors(model, error, f"[{key}]", problems)
        entries = written.items() if isinstance(written, Mapping) else ()
        return {name: value for name, value in entries if (name,) not in invalid}


def _note_errors(
    model: type[KeyTable], error: ValidationError, place: str, problems: Problems
) -> set[tuple[Any, ...]]:
    """Returns the location of each error: its key in a tuple, or () for the table itself."""
    # A union fails once for each member; the last has the widest type.
    details = {each["loc"][:1]: each for each in error.errors()}
    problems.extend(_format_error(model, detail, place) for detail in details.values())
    return set(details)


def _format_error(model: type[KeyTable], detail: Mapping[str, Any], place: str) -> str:
    key = str(detail["loc"][0]) if detail["loc"] else ""
    if detail["type"] == "missing":
        return f"{place} needs `{key}`."
    if detail["type"] == "extra_forbidden":
        hint = Names.from_list(model.key_names()).hint(key)
        if model is SpecKeys and key in RunSettings.model_fields:
            hint = "Put it under [run]."
        elif model is SpecKeys and key in ProgramSettings.model_fields:
            hint = "Put it under [program]."
        elif key in SpecKeys.key_names():
            hint = "Move it to the top of the file, above the first table."
        return f'{place or "the spec"} has the unknown key "{key}". {hint}'
    subject, given = f"{place} {key}".strip(), detail["input"]
    if detail["type"] not in _EXPECTATIONS:
        return f"{subject} = {format_value(given)}: {detail['msg']}."
    expected = _EXPECTATIONS[detail["type"]].format(**detail.get("ctx", {})).replace("'", '"')
    problem = f"{subject} must be {expected}, not {format_value(given)}."
    if detail["type"] == "literal_error" and isinstance(given, str):
        choices = Names.from_list(expected.split('"')[1::2])
        return f"{problem} {choices.hint(given, otherwise='')}".rstrip()
    return problem
