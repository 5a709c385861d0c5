"""Carries the comments and docstrings of Python source over to C."""

import ast
import io
import tokenize


class Comments:
    """The comments of some source. Each is given out once."""

    def __init__(self, source: str) -> None:
        tokens = tokenize.generate_tokens(io.StringIO(source).readline)
        found = (each for each in tokens if each.type == tokenize.COMMENT)
        self._by_line = {each.start[0]: each.string.lstrip("# ") for each in found}

    def before(self, line: int) -> list[str]:
        """Those above this line, as lines of C."""
        return [f"/* {_safe(each)} */" for each in self._taken(line - 1)]

    def within(self, node: ast.stmt | ast.expr) -> str:
        """Those on the lines of a node, to stand at the end of its line of C."""
        said = " ".join(self._taken(node.end_lineno or node.lineno))
        return f" /* {_safe(said)} */" if said else ""

    def _taken(self, last: int) -> list[str]:
        return [self._by_line.pop(line) for line in list(self._by_line) if line <= last]


def block_comment(text: str | None) -> list[str]:
    if not text:
        return []
    first, *more = _safe(text).splitlines()
    lines = [f"/* {first}", *(f"   {line}".rstrip() for line in more)]
    return [*lines[:-1], f"{lines[-1]} */"]


def _safe(text: str) -> str:
    return text.replace("*/", "* /").replace("/*", "/ *").replace("??", "? ?")
