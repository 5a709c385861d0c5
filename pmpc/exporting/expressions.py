"""Translates the expressions of a kernel to C. What is outside the subset is refused by name."""

import ast
import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from pmpc.basics.errors import PmpcError
from pmpc.basics.structs import KernelType
from pmpc.exporting.c_types import REAL, SIZES, TRUTH, WHOLE, as_value, fields_of, literal

# How tightly C's operators bind.
_CHOICE, _LOGIC, _COMPARISON, _SUM, _PRODUCT, _UNARY, _ATOM = range(7)
_ARITHMETIC = {ast.Add: ("+", _SUM), ast.Sub: ("-", _SUM), ast.Mult: ("*", _PRODUCT)}
_COMPARISONS = {
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
_MATH: dict[Any, Any] = {
    **{each: (each.__name__, REAL) for each in (math.exp, math.log, math.sin, math.sqrt)},
    math.isfinite: ("is_finite", TRUTH),
    math.isnan: ("is_nan", TRUTH),
    round: ("nearest_int", WHOLE),
}


class Untranslatable(PmpcError):
    pass


class Value(NamedTuple):
    """An expression in C."""

    text: str
    kind: KernelType
    binding: int = _ATOM
    is_address: bool = False  # whether it is the address of its record, and not the record itself

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"

    @property
    def passed(self) -> str:
        """As an argument, or as what is assigned to a variable."""
        is_record = self.kind.form in ("record", "struct") and not self.is_address
        return f"&{self.text}" if is_record else self.text


def joined(first: KernelType, second: KernelType) -> KernelType:
    """The type that holds a value of either type."""
    if first.form != "number" or first == second:
        return first
    return REAL if REAL in (first, second) else WHOLE


class Expressions:
    """Of one kernel."""

    def __init__(
        self,
        function: Any,
        variables: dict[str, KernelType],
        constant: Callable[[str, Any, Any], str],
        callee: Callable[[Any], tuple[str, KernelType]],
    ) -> None:
        """`constant` gives the C name of a module's constant, and `callee` the C name and the type
        of the result of a kernel."""
        self._function, self._variables = function, variables
        self._constant_name, self._callee = constant, callee

    def refuse(self, node: ast.AST, why: str = "is not in the subset") -> NoReturn:
        shown = ast.unparse(node).splitlines()[0]
        raise Untranslatable(
            f"{self._function.__name__} cannot be translated to C: `{shown}` {why}"
        )

    def __call__(self, node: ast.expr) -> Value:
        translate = getattr(self, f"_{type(node).__name__.lower()}", None)
        value: Value = translate(node) if translate else self.refuse(node)
        return value

    def _global(self, name: str) -> Any:
        return {**self._function.__builtins__, **self._function.__globals__}.get(name)

    def _number(self, node: ast.expr, value: Any, text: str) -> Value:
        if not isinstance(value, int | float):
            self.refuse(node, "is no number")
        kind = TRUTH if isinstance(value, bool) else WHOLE if isinstance(value, int) else REAL
        return Value(text or literal(value), kind)

    def _constant(self, node: ast.Constant) -> Value:
        return self._number(node, node.value, "")

    def _name(self, node: ast.Name) -> Value:
        if node.id in self._variables:
            return Value(node.id, self._variables[node.id], is_address=True)
        value = self._number(node, known := self._global(node.id), "")
        if isinstance(known, float) and not math.isfinite(known):
            return value
        return value._replace(text=self._constant_name(node.id, known, self._function))

    def _attribute(self, node: ast.Attribute) -> Value:
        owner = self(node.value)
        if owner.kind.form not in ("record", "struct") or node.attr not in fields_of(owner.kind):
            self.refuse(node)
        text = f"{owner.text}{'->' if owner.is_address else '.'}{node.attr}"
        return Value(text, as_value(fields_of(owner.kind)[node.attr]))

    def _subscript(self, node: ast.Subscript) -> Value:
        owner, index = node.value, node.slice
        if isinstance(owner, ast.Attribute) and owner.attr == "shape":
            return Value(f"{self(owner.value).text}.{SIZES[ast.literal_eval(index)]}", WHOLE)
        array = self(owner)
        kind = array.kind
        is_real = kind.form == "array" and as_value(kind.item) == REAL
        if isinstance(index, ast.Slice):
            if index.step or not is_real or kind.dimensions != 1:
                self.refuse(node)
            first = self._index(index.lower) if index.lower else "0"
            if index.upper is None:
                return Value(f"rest_of({array.text}, {first})", kind)
            return Value(f"part_of({array.text}, {first}, {self._index(index.upper)})", kind)
        indices = [*map(self._index, index.elts if isinstance(index, ast.Tuple) else [index])]
        if is_real and (kind.dimensions, len(indices)) == (2, 1):
            return Value(f"row_of({array.text}, {indices[0]})", kind._replace(dimensions=1))
        if kind.form != "array" or len(indices) != kind.dimensions:
            self.refuse(node)
        macro = "AT" if len(indices) == 1 else f"AT{len(indices)}"
        return Value(f"{macro}({', '.join([array.text, *indices])})", as_value(kind.item))

    def _index(self, node: ast.expr) -> str:
        if (value := self(node)).kind != WHOLE or isinstance(node, ast.UnaryOp):
            self.refuse(node, "is no index from the start")
        return value.text

    def _unaryop(self, node: ast.UnaryOp) -> Value:
        operand = self.number(node.operand)
        if isinstance(node.op, ast.Not):
            return Value(f"!{operand.within(_ATOM)}", TRUTH, _UNARY)
        if not isinstance(node.op, ast.USub):
            self.refuse(node)
        return Value(f"-{operand.within(_ATOM)}", operand.kind, _UNARY)

    def number(self, node: ast.expr) -> Value:
        value = self(node)
        return value if value.kind.form == "number" else self.refuse(node, "is no number")

    def _binop(self, node: ast.BinOp) -> Value:
        left, right, operator = self.number(node.left), self.number(node.right), type(node.op)
        kind = joined(joined(left.kind, right.kind), WHOLE)
        if operator in _ARITHMETIC:
            sign, binding = _ARITHMETIC[operator]
            return Value(
                f"{left.within(binding)} {sign} {right.within(binding + 1)}", kind, binding
            )
        if operator is ast.Div:
            first = f"(double){left.within(_ATOM)}" if kind == WHOLE else left.within(_PRODUCT)
            return Value(f"{first} / {right.within(_UNARY)}", REAL, _PRODUCT)
        if operator is ast.Pow and right.text == "2":
            return Value(f"squared({left.text})", REAL)
        if operator is ast.Mod or (operator is ast.FloorDiv and kind == WHOLE):
            name = "modulo" if operator is ast.Mod else "floor_divide"
            return Value(f"{name}_{_suffix(kind)}({left.text}, {right.text})", kind)
        return self.refuse(node)

    def _boolop(self, node: ast.BoolOp) -> Value:
        values = [self(each) for each in node.values]
        if any(each.kind != TRUTH for each in values):
            self.refuse(node, "joins values that are neither true nor false")
        sign = " && " if isinstance(node.op, ast.And) else " || "
        return Value(sign.join(each.within(_COMPARISON) for each in values), TRUTH, _LOGIC)

    def _compare(self, node: ast.Compare) -> Value:
        if not all(type(each) in _COMPARISONS for each in node.ops):
            self.refuse(node)
        sides = [self.number(each).within(_SUM) for each in (node.left, *node.comparators)]
        signs = (_COMPARISONS[type(each)] for each in node.ops)
        parts = [f"{a} {sign} {b}" for a, sign, b in zip(sides, signs, sides[1:], strict=False)]
        return Value(" && ".join(parts), TRUTH, _COMPARISON if len(parts) == 1 else _LOGIC)

    def _ifexp(self, node: ast.IfExp) -> Value:
        test, one, other = self.number(node.test), self(node.body), self(node.orelse)
        if one.kind.form not in ("number", "array"):
            self.refuse(node)
        text = f"{test.within(_LOGIC)} ? {one.within(_LOGIC)} : {other.within(_LOGIC)}"
        return Value(text, joined(one.kind, other.kind), _CHOICE)

    def _call(self, node: ast.Call) -> Value:
        if not isinstance(node.func, ast.Name) or node.keywords or node.func.id in self._variables:
            self.refuse(node)
        called, arguments = self._global(node.func.id), [self(each) for each in node.args]
        listed = ", ".join(each.passed for each in arguments)
        if hasattr(called, "py_func"):
            name, kind = self._callee(called.py_func)
            if name in self._variables:
                self.refuse(node, "is hidden by a variable of the same name")
            return Value(f"{name}({listed})", kind)
        if called is len and arguments[0].kind.form == "array":
            return Value(f"{arguments[0].text}.size", WHOLE)
        if any(each.kind.form != "number" for each in arguments):
            self.refuse(node)
        if (called in (min, max) and len(arguments) == 2) or called is abs:
            kind = joined(joined(arguments[0].kind, arguments[-1].kind), WHOLE)
            name = (
                "fabs" if called is abs and kind == REAL else f"{called.__name__}_{_suffix(kind)}"
            )
            return Value(f"{name}({listed})", kind)
        if called not in _MATH or len(arguments) != 1:
            self.refuse(node)
        return Value(f"{_MATH[called][0]}({listed})", _MATH[called][1])


def _suffix(kind: KernelType) -> str:
    return "real" if kind == REAL else "int"
