"""The C types that stand for the kernels' numbers, arrays and records."""

import ast
import inspect
import textwrap
from collections.abc import Iterator
from math import isinf, isnan
from typing import Any, get_type_hints

import numpy as np

from pmpc.basics.structs import KernelType, kind_of
from pmpc.exporting.comments import Comments, block_comment

REAL, WHOLE, TRUTH = (KernelType("number", each) for each in (float, int, bool))

_NUMBERS: dict[type, str] = {
    float: "double",
    np.float64: "double",
    int: "int",
    np.int64: "int",
    bool: "bool",
    np.bool_: "bool",
    np.uint32: "Index",
}
_ARRAYS = {
    **{("double", 1): "Vector", ("double", 2): "Matrix", ("double", 3): "Cube"},
    **{("int", 1): "Integers", ("int", 2): "IntegerMatrix"},
    **{("bool", 1): "Flags", ("Index", 1): "Indices"},
}
SIZES = ("size", "columns", "depth")  # the fields of an array, for each of its dimensions


def as_value(kind: KernelType) -> KernelType:
    """The type of what is read from an item of this type."""
    if kind.form != "number":
        return kind._replace(is_read_only=False)
    return {"double": REAL, "bool": TRUTH}.get(_NUMBERS[kind.item], WHOLE)


def stored_name(kind: KernelType) -> str:
    """The C type of a field or an item."""
    if kind.form == "number":
        return _NUMBERS[kind.item]
    if kind.form != "array":
        return str(kind.item.__name__)
    item = stored_name(kind.item)
    return _ARRAYS[item, kind.dimensions] if kind.item.form == "number" else f"{item}Table"


def declared(kind: KernelType, name: str) -> str:
    """A variable or a parameter. Records are passed by their address."""
    return f"{stored_name(kind)} {'*' * (kind.form in ('record', 'struct'))}{name}"


def fields_of(kind: KernelType) -> dict[str, KernelType]:
    if kind.form == "struct":
        return {name: field.kind for name, field in kind.item.fields.items()}
    return {name: kind_of(each) or REAL for name, each in get_type_hints(kind.item).items()}


def literal(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    if isinstance(value, int | np.integer):
        return str(int(value))
    if isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    return "NAN" if isnan(value) else repr(float(value))


def definitions(kinds: list[KernelType]) -> Iterator[str]:
    """The definition of each of these records and of all in them, each after those it needs."""
    seen: set[str] = set()

    def define(kind: KernelType) -> Iterator[str]:
        is_ours = kind.form == "number" or (kind.form == "array" and kind.item.form == "number")
        if is_ours or (name := stored_name(kind)) in seen:
            return
        seen.add(name)
        if kind.form == "array":
            yield from define(kind.item)
            yield f"typedef struct {{ {stored_name(kind.item)} *at; int size; }} {name};"
            return
        for each in fields_of(kind).values():
            yield from define(each)
        yield _record(kind)

    for kind in kinds:
        yield from define(kind)


def _record(kind: KernelType) -> str:
    source = textwrap.dedent(inspect.getsource(kind.item))
    [node], comments, fields = ast.parse(source).body, Comments(source), fields_of(kind)
    assert isinstance(node, ast.ClassDef)
    lines = [*block_comment(ast.get_docstring(node)), "typedef struct {"]
    for each in node.body:
        if isinstance(each, ast.AnnAssign) and (name := ast.unparse(each.target)) in fields:
            lines += (f"    {line}" for line in comments.before(each.lineno))
            lines.append(f"    {stored_name(fields[name])} {name};{comments.within(each)}")
    return "\n".join([*lines, f"}} {stored_name(kind)};"])
