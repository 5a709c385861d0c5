"""Just enough of MATLAB's syntax to read data from a script. Nothing is ever executed."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pmpc.files.text import at_line

_TOKEN = re.compile(
    r"""(?P<block>^[ \t]*%\{[ \t]*\n(?s:.*?)^[ \t]*%\}[ \t]*$)
      | (?P<comment>[%#].*)
      | (?P<continuation>\.\.\..*\n?(?:[ \t]*\n)*)
      | (?P<text>(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"[^"\n]*")
      | (?P<open>[(\[{]) | (?P<close>[)\]}]) | (?P<end>[;,\n])
      | (?P<code>(?:[^%\#'"()\[\]{};,\n.]|\.(?!\.\.))+|.)""",
    re.VERBOSE | re.MULTILINE,
)
_ASSIGNMENT = re.compile(r"([^=]+?)\s*(?<![-<>~!+*/^|&])=(?!=)\s*(.*)", re.DOTALL)
_NAME = re.compile(r"[a-z]\w*(?:\.[a-z]\w*)?")
_NUMBER = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|nan)", re.ASCII)
_NUMBERS = re.compile(r"(?:-?\d+(?:\.\d+)?(?: |$))+", re.ASCII)  # as most rows are
_HARMLESS = re.compile(r"(function|disp|fprintf|clc|format|define_constants)\b.*", re.DOTALL)
_CODE = re.compile(
    r"(if|else|elseif|for|parfor|while|switch|try|return|load|run|clear|global)\b.*|.*[=(].*|\S+",
    re.DOTALL,
)
_FOLD = "\v"  # stands for a line break that does not end a matrix row
_FUNCTIONS: dict[str, Callable[[float], float]] = {"abs": abs} | {
    name: getattr(math, name)
    for name in ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan")
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


@dataclass(frozen=True)
class Statement:
    """A statement in lower case, without comments. An assignment has a target."""

    path: Path
    line: int
    target: str
    value: str

    @property
    def variable(self) -> str:
        """The variable or field assigned to: 'mpc.bus' for 'mpc.bus(:, 3) = 0'."""
        name = _NAME.match(self.target)
        return name[0] if name else ""

    @property
    def code(self) -> str:
        text = f"{self.target} = {self.value}" if self.target else self.value
        return text.replace(_FOLD, " ")

    def error(self, message: str) -> Exception:
        return at_line(self.path, self.line, message)

    def not_run(self) -> Exception:
        shown = " ".join(self.code.split())
        return self.error(
            f"'{shown[:60]}{'…' * (len(shown) > 60)}' is code that may change the data, and pmpc "
            "runs no code; run the file in MATLAB or Octave and save the resulting tables"
        )


def assignments(path: Path, text: str) -> Iterator[Statement]:
    """The script's assignments. Any other statement that could change data is refused."""
    begun = False
    statements = list(_statements(path, text))
    for statement in statements:
        closing = statement is statements[-1] and statement.code in ("end", "endfunction", "return")
        if closing or _HARMLESS.fullmatch(statement.code):
            if "eval" in re.sub(r"'[^']*'", "", statement.code) or (
                begun and statement.code.startswith("function ")
            ):
                raise statement.not_run()
        elif statement.target and " " not in statement.target.split("(")[0].split("[")[0].strip():
            begun = True
            yield statement
        elif begun or _CODE.fullmatch(statement.code):
            raise statement.not_run()
        # What is left is prose above the first assignment: a title.


def _statements(path: Path, text: str) -> Iterator[Statement]:
    parts: list[str] = []
    opened: list[int] = []
    spellings: dict[str, str] = {}
    line = start = 1
    for token in _TOKEN.finditer(text + "\n"):
        kind, content = token.lastgroup, token[0]
        if not parts:
            start = line
        if kind == "open":
            opened.append(line)
        elif kind == "close":
            if not opened:
                raise at_line(path, line, f"'{content}' closes nothing")
            opened.pop()
        if kind == "end" and not opened:
            code, parts = "".join(parts).strip(), []
            if match := _ASSIGNMENT.fullmatch(code):
                target = match[1].lower()
                if (first := spellings.setdefault(target, match[1])) != match[1]:
                    message = f"{first} and {match[1]} differ only in letter case; rename one"
                    raise at_line(path, start, message)
                yield Statement(path, start, target, match[2].lower())
            elif code:
                yield Statement(path, start, "", code.lower())
        elif kind in ("block", "continuation"):
            parts.append(_FOLD * content.count("\n"))
        elif kind != "comment" and (parts or content.strip()):
            parts.append(content)
        line += content.count("\n")
    if opened:
        raise at_line(
            path, opened[0], "a bracket opens here and never closes; is the file cut short?"
        )


def scalar(statement: Statement) -> float:
    """The value of plain arithmetic on numbers, such as 50/3."""
    value = arithmetic(statement.value)
    if value is None:
        raise statement.not_run()
    return value


def arithmetic(text: str, names: Mapping[str, float] | None = None) -> float | None:
    """The value of arithmetic on numbers and `names`, with the usual functions, if it is that."""

    def value(node: ast.AST) -> float:
        if isinstance(node, ast.Constant) and type(node.value) in (int, float):
            return float(str(node.value))
        if isinstance(node, ast.Name):
            return float({"pi": math.pi, **(names or {})}[node.id])
        if isinstance(node, ast.BinOp):
            if isinstance(node.op, ast.Pow) and "**" in ast.unparse(node.right):
                raise KeyError(node)  # MATLAB takes a chain of powers from the left
            return _OPERATORS[type(node.op)](value(node.left), value(node.right))
        if isinstance(node, ast.UnaryOp):
            return _OPERATORS[type(node.op)](value(node.operand))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and len(node.args) == 1:
            return _FUNCTIONS[node.func.id](value(node.args[0]))
        raise KeyError(node)

    if not re.fullmatch(r"[-+*/^().\w\s]{1,100}", text, re.ASCII) or "**" in text:
        return None
    try:
        result = value(ast.parse(text.replace("^", "**").strip(), mode="eval").body)
    except (SyntaxError, KeyError, ArithmeticError, ValueError, TypeError):
        return None
    return result if isinstance(result, float) and math.isfinite(result) else None


def scale(statement: Statement, table: pd.DataFrame, names: Mapping[str, float]) -> bool:
    """Apply  t(rows, columns) = t(rows, columns) * constant,  if the statement is of that kind."""
    target = re.sub(r"\s*([(),:\[\]])\s*", r"\1", statement.target)
    value = re.sub(r"\s*([(),:\[\]])\s*", r"\1", statement.value)
    part = r"(\[[^\]]*\]|[^,()]+)"
    indices = re.fullmatch(rf"{re.escape(statement.variable)}\({part},{part}\)", target)
    # With the table at 1 and at 2, a scaling doubles, and a sum or a power does not.
    value = re.sub(r"\.(?=[*/])", "", value)
    once, twice, thrice = (arithmetic(value.replace(target, f"({n})"), names) for n in (1, 2, 3))
    if not (indices and once is not None and value.count(target) == 1 and twice and thrice):
        return False
    places = [_places(indices[at + 1], size, names) for at, size in enumerate(table.shape)]
    if not (math.isclose(twice, 2 * once) and math.isclose(thrice, 3 * once) and all(places)):
        return False
    table.iloc[places[0], places[1]] *= once
    return True


def _places(index: str, size: int, names: Mapping[str, float]) -> list[int]:
    """The positions that a MATLAB index selects, counted from 0. Empty if it is not plain."""
    places: list[int] = []
    for part in ("1:end" if index == ":" else index).strip("[]").replace(",", " ").split():
        ends = [arithmetic(end, {**names, "end": size}) or 0 for end in part.split(":")]
        if len(ends) > 2 or not all(1 <= end <= size and end == int(end) for end in ends):
            return []
        places += range(int(ends[0]) - 1, int(ends[-1]))
    return sorted(set(places))


def matrix(statement: Statement, least_columns: int) -> pd.DataFrame:
    """A literal matrix, indexed by the line on which each row starts, with columns from 1."""
    body = re.fullmatch(r"\[([^\[\]]*)\]", statement.value)
    if statement.target != statement.variable or body is None:
        raise statement.not_run()
    rows: list[list[float]] = []
    lines: list[int] = []
    line = statement.line
    for row in re.findall(r"[^;\n]*[;\n]?", body[1]):
        if cells := row.replace(",", " ").replace(";", " ").split():
            at = line + row[: len(row) - len(row.lstrip())].count(_FOLD)
            need = len(rows[0]) if rows else max(len(cells), least_columns)
            plain = _NUMBERS.fullmatch(" ".join(cells))
            rows.append([*map(float, cells)] if plain else [_cell(statement, at, c) for c in cells])
            lines.append(at)
            if len(cells) != need or ("," in row and re.search(r"\d,\d+[ \t]+[-\d]", row)):
                hint = " (decimals take a point, not a comma)" if "," in row else ""
                message = f"this row of {statement.target} has {len(cells)} values; expected"
                raise at_line(statement.path, at, f"{message} {need}{hint}")
        line += row.count("\n") + row.count(_FOLD)
    values = np.array(rows).reshape(len(rows), len(rows[0]) if rows else least_columns)
    return pd.DataFrame(values, index=lines, columns=range(1, values.shape[1] + 1))


def _cell(statement: Statement, line: int, cell: str) -> float:
    value = float(cell) if _NUMBER.fullmatch(cell) else arithmetic(cell)
    if value is None:
        raise at_line(statement.path, line, f"'{cell[:40]}' in {statement.target} is not a number")
    return value


def require_finite(statement: Statement, table: pd.DataFrame, columns: list[int]) -> None:
    """Refuse NaN and Inf in the columns that the swing model needs."""
    bad = np.argwhere(~np.isfinite(table[columns].to_numpy()))
    if len(bad):
        row, column = bad[0][0], columns[bad[0][1]]
        message = f"column {column} of {statement.target} is {table[column].iloc[row]}"
        raise at_line(statement.path, table.index[row], f"{message}; give a finite number")
