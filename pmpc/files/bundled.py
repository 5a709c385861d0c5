"""The grids and scenarios that come with pmpc."""

from pathlib import Path

from pmpc import cases

_FOLDER = Path(cases.__file__).parent


def grids() -> dict[str, Path]:
    return {path.parent.name: path.parent for path in sorted(_FOLDER.glob("*/grid.toml"))}


def grid(case: object) -> Path | None:
    """The folder of a bundled name. Only text is a name; a Path is always a path."""
    return grids().get(case.strip().lower()) if isinstance(case, str) else None


def scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_FOLDER.glob("*.toml"))}
