"""A module's syntax tree, less what can't change a result."""

import ast
import re
from collections.abc import Iterable

from sweep.loading.statements import without_script_part

_FOR_HINTS = ("typing", "typing_extensions", "collections.abc", "numpy.typing", "__future__")
_BLIND_TO_HINTS = {"solver", "model", "jit", "njit", "cache", "lru_cache", "cached_property"}
_BLIND_TO_HINTS |= {"staticmethod", "classmethod", "property", "wraps"}
_DESCRIPTIVE = ("description", "symbol", "aliases", "units")
_READS_HINTS = re.compile(rb"__annotations__|get_type_hints|get_annotations|\.annotation\b")
_FINDS_BY_NAME = re.compile(
    rb"\b(globals|locals|vars|dir|getattr|eval|exec|attrgetter|methodcaller|inspect|runpy"
    rb"|importlib|__import__|__dict__|__globals__)\b|sys\.modules"
)


def reads_hints(texts: Iterable[bytes]) -> bool:
    return any(map(_READS_HINTS.search, texts))


def normalised(text: bytes, keeps_hints: bool, is_script: bool = False) -> ast.Module:
    """Without the texts in sweep's declarations, and without type hints. Docstrings are left in."""
    tree = ast.parse(text)
    return _Normaliser(tree, keeps_hints).visit(tree if is_script else without_script_part(tree))


def without_unused_functions(tree: ast.Module, own: bytes, others: list[bytes], entry: str) -> None:
    """Drops the plain functions that nothing names, such as one that only draws a figure.

    `entry` is the solver's name, and `others` the texts of the modules that it imports.
    """
    if any(map(_FINDS_BY_NAME.search, (own, *others))):
        return
    unused = [each for each in tree.body if isinstance(each, ast.FunctionDef) and _is_inert(each)]
    named = {*entry.split("."), *re.findall(r"\w+", b" ".join(others).decode(errors="replace"))}
    reached = [each for each in tree.body if each not in unused]
    while True:
        named.update(name for statement in reached for name in _names_in(statement))
        if not (reached := [each for each in unused if each.name in named]):
            break
        unused = [each for each in unused if each not in reached]
    tree.body = [each for each in tree.body if each not in unused]


def _is_inert(function: ast.FunctionDef) -> bool:
    """Whether defining it runs no code, and nothing calls it by convention."""
    has_call = any(isinstance(each, ast.Call) for each in ast.walk(function.args))
    return not (has_call or function.decorator_list or function.name.startswith("__"))


def _names_in(statement: ast.AST) -> Iterable[str]:
    for node in ast.walk(statement):
        if isinstance(node, ast.Name | ast.Attribute):
            yield node.id if isinstance(node, ast.Name) else node.attr
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield from re.findall(r"\w+", node.value)


class _Normaliser(ast.NodeTransformer):
    def __init__(self, tree: ast.Module, keeps_hints: bool) -> None:
        self._keeps_hints, self._is_in_class = keeps_hints, False
        self._from_sweep = {
            alias.name
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom) and node.module == "sweep"
            for alias in node.names
            if not alias.asname
        }

    def visit_Import(self, node: ast.Import) -> ast.AST | None:
        node.names = [
            each
            for each in node.names
            if each.name not in _FOR_HINTS and (each.name != "sweep" or each.asname)
        ]
        return node if node.names else None

    def visit_ImportFrom(self, node: ast.ImportFrom) -> ast.AST | None:
        if node.module == "sweep" and not node.level:
            node.names = [each for each in node.names if each.asname]
        return node if node.names and (node.level or node.module not in _FOR_HINTS) else None

    def visit_If(self, node: ast.If) -> ast.AST | list[ast.stmt]:
        self.generic_visit(node)
        return node.orelse if _last_name(node.test) == "TYPE_CHECKING" else node

    def visit_ClassDef(self, node: ast.ClassDef) -> ast.AST:
        outer, self._is_in_class = self._is_in_class, True
        self.generic_visit(node)
        self._is_in_class = outer
        return node

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        outer, self._is_in_class = self._is_in_class, False
        self.generic_visit(node)
        self._is_in_class = outer
        if not self._keeps_hints and {*map(_last_name, node.decorator_list)} <= _BLIND_TO_HINTS:
            node.returns = None
            for argument in (each for each in ast.walk(node.args) if isinstance(each, ast.arg)):
                argument.annotation = None
        node.decorator_list = [d for d in node.decorator_list if not self._is_bare(d, "solver")]
        return node

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST | None:
        self.generic_visit(node)
        if self._keeps_hints or self._is_in_class:  # There, a hint makes a field.
            return node
        return node.value and ast.Assign([node.target], node.value)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = self._name_in_sweep(node.func)
        if name in ("Parameter", "Output"):
            node.args = [each for each in node.args if not _is_literal(each)]
            node.keywords = [
                each
                for each in node.keywords
                if each.arg not in _DESCRIPTIVE or not _is_literal(each.value)
            ]
        elif name in ("solver", "model"):
            node.keywords = [each for each in node.keywords if self._declares_more(each)]
            return node if node.args or node.keywords else node.func
        return node

    def _declares_more(self, keyword: ast.keyword) -> bool:
        """Than descriptions, which it loses here."""
        table = keyword.value
        if keyword.arg == "requires" and isinstance(table, ast.Dict):
            table.values = [ast.Constant("") if _is_literal(v) else v for v in table.values]
        if keyword.arg != "parameters" or not isinstance(table, ast.Dict):
            return keyword.arg != "example"
        entries = zip(table.keys, table.values, strict=True)
        kept = [(key, value) for key, value in entries if not self._is_bare(value, "Parameter")]
        table.keys, table.values = [key for key, _ in kept], [value for _, value in kept]
        return bool(kept)

    def _is_bare(self, node: ast.expr, name: str) -> bool:
        if isinstance(node, ast.Call) and not node.args and not node.keywords:
            node = node.func
        return self._name_in_sweep(node) == name

    def _name_in_sweep(self, node: ast.expr) -> str | None:
        if isinstance(node, ast.Name):
            return node.id if node.id in self._from_sweep else None
        is_ours = isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "sweep"
        return _last_name(node) if is_ours else None


def _last_name(node: ast.expr) -> str:
    node = node.func if isinstance(node, ast.Call) else node
    return getattr(node, "attr", None) or getattr(node, "id", "")


def _is_literal(node: ast.expr) -> bool:
    parts = node.elts if isinstance(node, ast.List | ast.Tuple) else [node]
    return all(isinstance(each, ast.Constant | ast.JoinedStr) for each in parts)
