"""The progress bar."""

from typing import Any

from tqdm import tqdm


def progress_bar(total: int, what: str, unit: str, shown: bool) -> Any:
    """A progress bar on stderr, which is shown only if stderr is a terminal."""
    return tqdm(total=total, desc=what, unit=unit, leave=False, disable=None if shown else True)
