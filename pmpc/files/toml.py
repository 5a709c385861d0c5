"""TOML files, whatever the case of their keys."""

import re
import tomllib
from pathlib import Path
from typing import Any

from pmpc.basics import limits
from pmpc.basics.errors import InputError
from pmpc.files.text import at_line, read_text

_HINTS = (
    (r"=\s*[+-]?\d+,\d", "decimals take a point, not a comma"),
    ("[“”‘’]", "use straight quotes"),
    (r'"[^"]*\\', "write a path with / or in single quotes"),
    (r"=\s*(?i:true|false)\b", "write true and false in lower case"),
    (r"=\s*[A-Za-z]", "put text in quotes"),
    (r"^[^=\[]+$", "start a title or a comment with #"),
)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, limits.SCENARIO_BYTES)
    try:
        return _lower_keys(tomllib.loads(text), path)
    except RecursionError:
        raise InputError(f"{path}: its values are nested too deeply") from None
    except ValueError as error:
        lines = text.rstrip().split("\n")
        place = re.search(r"at line (\d+)", str(error))
        number = min(int(place[1]), len(lines)) if place else len(lines)
        line = lines[number - 1].strip()
        code = line.split("#")[0]
        hint = next((f"; {hint}" for sign, hint in _HINTS if re.search(sign, code)), "")
        cause = str(error).split(" (at ")[0].lower()
        raise at_line(path, number, f"not valid TOML ({cause}): {line[:60]}{hint}") from None


def _lower_keys(value: Any, path: Path) -> Any:
    if isinstance(value, list):
        return [_lower_keys(item, path) for item in value]
    if not isinstance(value, dict):
        return value
    lowered = {}
    for key, item in value.items():
        if key.strip().lower() in lowered:
            raise InputError(f"{path}: '{key}' is given twice, in different letter case")
        lowered[key.strip().lower()] = _lower_keys(item, path)
    return lowered
