"""Translates a kernel, and all that it calls, to C99.

The subset is that of plain kernels: assignments, `if`, `while`, `for` over a range, and calls of
other kernels, on numbers, arrays and records. The C keeps their names and comments.
"""

import ast
import inspect
import sys
import textwrap
from collections.abc import Iterator
from functools import cache
from itertools import groupby
from typing import Any

from pmpc.basics.structs import KernelType, kind_of
from pmpc.exporting.c_types import WHOLE, as_value, declared, definitions, literal, stored_name
from pmpc.exporting.comments import Comments, block_comment
from pmpc.exporting.expressions import Expressions, Untranslatable, joined

_NOTHING = KernelType("nothing", None)
_UPDATES = {ast.Add: "+=", ast.Sub: "-=", ast.Mult: "*=", ast.Div: "/="}
_WIDTH = 100


@cache
def translated(kernel: Any) -> str:
    """The constants, the types and the functions, of which none is seen outside its file."""
    unit = _Unit()
    unit.callee(kernel.py_func)
    functions = sorted(unit.functions.values(), key=lambda each: each.place)
    kinds = [kind for each in functions for kind in each.parameters.values()]
    parts = ["\n".join(f"#define {name} {text}" for name, text in sorted(unit.constants.items()))]
    parts += [*definitions(kinds), "\n".join(_wrapped(f"{each.head};") for each in functions)]
    for module, own in groupby(functions, lambda each: each.place[0]):
        about = f"From {module.replace('.', '/')}.py\n\n{sys.modules[module].__doc__}"
        parts += ["\n".join(block_comment(about.strip())), *(each.text for each in own)]
    return "\n\n".join(parts) + "\n"


class _Unit:
    """All that one kernel needs."""

    def __init__(self) -> None:
        self.functions: dict[str, _Function] = {}
        self.constants: dict[str, str] = {}

    def callee(self, function: Any) -> tuple[str, KernelType]:
        name = _c_name(function.__name__, function)
        if name not in self.functions:
            self.functions[name] = _Function(function, name, self)
        if self.functions[name].function is not function:
            raise Untranslatable(f"two kernels are called {name}")
        return name, self.functions[name].result

    def constant(self, name: str, value: Any, function: Any) -> str:
        name, text = _c_name(name, function).upper(), literal(value)
        text = f"({text})" if value < 0 else text
        if self.constants.setdefault(name, text) != text:
            raise Untranslatable(f"two constants are called {name}")
        return name


def _c_name(name: str, function: Any) -> str:
    """A name that is private to a module starts with that module's name."""
    return function.__module__.rpartition(".")[2] + name if name.startswith("_") else name


class _Function:
    def __init__(self, function: Any, name: str, unit: _Unit) -> None:
        source = textwrap.dedent(inspect.getsource(function))
        [node] = ast.parse(source).body
        assert isinstance(node, ast.FunctionDef)
        self.function, self.place = (
            function,
            (function.__module__, function.__code__.co_firstlineno),
        )
        self._variables: dict[str, KernelType] = {}
        self._value = Expressions(function, self._variables, unit.constant, unit.callee)
        self._comments, notes = Comments(source), function.__annotations__
        self.parameters = {
            each.arg: as_value(
                kind_of(notes.get(each.arg)) or self._value.refuse(each, "has no type")
            )
            for each in node.args.args
        }
        self.result = kind_of(notes.get("return")) or _NOTHING
        listed = ", ".join(declared(kind, each) for each, kind in self.parameters.items())
        result = "void" if self.result is _NOTHING else stored_name(self.result)
        self.head = f"static {result} {name}({listed})"

        body = node.body[1:] if (about := ast.get_docstring(node)) else node.body
        self._variables.update(self.parameters)
        self._find_types(body)
        self._declared_in = _declarations(body, set(self._variables) - set(self.parameters))
        early = [name for name, place in self._declared_in.items() if place is None]
        unused = [each for each in self.parameters if not _mentions(node.body, each)]
        lines = [*(f"{declared(self._variables[each], each)};" for each in early)]
        lines += [*(f"(void){each};" for each in unused), *self._block(body)]
        lines = [*block_comment(about), self.head, "{", *_indented(lines), "}"]
        self.text = "\n".join(map(_wrapped, lines))

    def _find_types(self, body: list[ast.stmt]) -> None:
        """A variable's type holds all that is assigned to it, which may take a second round."""
        nodes = [node for each in body for node in ast.walk(each) if isinstance(node, ast.stmt)]
        for node in 2 * sorted(nodes, key=lambda each: each.lineno):
            if isinstance(node, ast.For):
                self._variables[ast.unparse(node.target)] = WHOLE
            for target, value in self._assignments(node):
                if isinstance(target, ast.Name):
                    kind = self._value(value).kind
                    self._variables[target.id] = joined(self._variables.get(target.id, kind), kind)

    def _assignments(self, node: ast.stmt) -> list[tuple[ast.expr, ast.expr]]:
        if isinstance(node, ast.AugAssign):
            return [(node.target, ast.BinOp(node.target, node.op, node.value))]
        if not isinstance(node, ast.Assign):
            return []
        target, value = node.targets[0], node.value
        if len(node.targets) > 1 or isinstance(target, ast.Tuple) != isinstance(value, ast.Tuple):
            self._value.refuse(node)
        if not (isinstance(target, ast.Tuple) and isinstance(value, ast.Tuple)):
            return [(target, value)]
        for at, each in enumerate(target.elts):
            if not isinstance(each, ast.Name) or _mentions(value.elts[at + 1 :], each.id):
                self._value.refuse(node, "cannot be done one after the other")
        return list(zip(target.elts, value.elts, strict=True))

    def _block(self, body: list[ast.stmt]) -> Iterator[str]:
        for node in body:
            yield from self._comments.before(node.lineno)
            yield from self._statement(node)

    def _statement(self, node: ast.stmt) -> Iterator[str]:
        if isinstance(node, ast.If):
            yield from self._if(node, "if")
        elif isinstance(node, ast.For | ast.While) and not node.orelse:
            is_for = isinstance(node, ast.For)
            head = node.iter if isinstance(node, ast.For) else node.test
            start = self._range(node) if is_for else f"while ({self._value.number(head).text})"
            yield f"{start} {{{self._comments.within(head)}"
            yield from _indented(self._block(node.body))
            yield "}"
        else:
            *more, last = self._simple(node)
            yield from (*more, last + self._comments.within(node))

    def _simple(self, node: ast.stmt) -> list[str]:
        if isinstance(node, ast.Break | ast.Continue):
            return [f"{ast.unparse(node)};"]
        if isinstance(node, ast.Return):
            return [f"return {self._value.number(node.value).text};" if node.value else "return;"]
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
            return [f"{self._value(node.value).text};"]
        if isinstance(node, ast.AugAssign) and type(node.op) in _UPDATES:
            target, value = self._value.number(node.target), self._value.number(node.value)
            return [f"{target.text} {_UPDATES[type(node.op)]} {value.text};"]
        if not isinstance(node, ast.Assign):
            self._value.refuse(node)
        lines = []
        for left, right in self._assignments(node):
            text = left.id if isinstance(left, ast.Name) else self._value.number(left).text
            if self._declared_in.get(text) is node:
                text = declared(self._variables[text], text)
            lines.append(f"{text} = {self._value(right).passed};")
        return lines

    def _if(self, node: ast.If, word: str) -> Iterator[str]:
        test = self._value.number(node.test).text
        yield f"{word} ({test}) {{{self._comments.within(node.test)}"
        yield from _indented(self._block(node.body))
        if len(node.orelse) == 1 and isinstance(node.orelse[0], ast.If):
            yield from self._if(node.orelse[0], "} else if")
            return
        if node.orelse:
            yield "} else {"
            yield from _indented(self._block(node.orelse))
        yield "}"

    def _range(self, node: Any) -> str:
        """As in Python, the end of the range is worked out once."""
        if not (isinstance(node.iter, ast.Call) and ast.unparse(node.iter.func) == "range"):
            self._value.refuse(node)
        given, name = node.iter.args, "turn" if node.target.id == "_" else node.target.id
        if any(self._value(each).kind != WHOLE for each in given):
            self._value.refuse(node.iter, "is not over whole numbers")
        first, end = ("0", given[0]) if len(given) == 1 else (self._value(given[0]).text, given[1])
        stride = ast.literal_eval(given[2]) if len(given) == 3 else 1
        move = {1: f"{name}++", -1: f"{name}--"}.get(stride, f"{name} += {stride}")
        start, last = f"int {name} = {first}", self._value(end).text
        if not (
            isinstance(end, ast.UnaryOp | ast.Constant)
            or (last.endswith(".size") and " " not in last)
        ):
            start, last = f"{start}, {name}_end = {last}", f"{name}_end"
        return f"for ({start}; {name} {'<' if stride > 0 else '>'} {last}; {move})"


def _mentions(nodes: Any, name: str) -> bool:
    """Whether a variable occurs in these nodes, outside any loop that counts with it."""
    for node in nodes:
        if isinstance(node, ast.Name) and node.id == name:
            return True
        counts = isinstance(node, ast.For) and ast.unparse(node.target) == name
        if _mentions([node.iter] if counts else ast.iter_child_nodes(node), name):
            return True
    return False


def _declarations(body: list[ast.stmt], names: set[str]) -> dict[str, ast.stmt | None]:
    """The assignment at which each variable is declared, or None for the start of the function."""

    def place(block: list[ast.stmt], name: str) -> ast.stmt | None:
        first, *later = (each for each in block if _mentions([each], name))
        if isinstance(first, ast.Assign):
            return first
        blocks = [getattr(first, part, []) for part in ("body", "orelse")]
        inner = [each for each in blocks if _mentions(each, name)]
        head = [getattr(first, part) for part in ("test", "iter") if hasattr(first, part)]
        is_local = len(inner) == 1 and not later and not _mentions(head, name)
        return place(inner[0], name) if is_local else None

    return {name: place(body, name) for name in sorted(names) if _mentions(body, name)}


def _indented(lines: Any) -> list[str]:
    return [f"    {line}" for line in lines]


def _wrapped(line: str) -> str:
    indent = " " * (len(line) - len(line.lstrip()) + 8)
    options: dict[str, Any] = {"break_long_words": False, "break_on_hyphens": False}
    return textwrap.fill(line, _WIDTH, subsequent_indent=indent, **options) if line else line
