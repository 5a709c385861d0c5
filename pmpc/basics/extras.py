"""The libraries that only some users install."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from typing import Any

from pmpc.basics.errors import InputError, PmpcError


def installed(extra: str) -> bool:
    try:
        return find_spec(extra) is not None
    except ImportError:
        return False


def needs(extra: str, what: str) -> InputError:
    return InputError(
        f'{what} needs the extra {extra}: pip install ".[{extra}]" in the pmpc checkout'
    )


def require(module: str, what: str) -> Any:
    """Import an optional module. The extra that installs it has the name of its package."""
    extra = module.partition(".")[0]
    if not installed(extra):
        raise needs(extra, what)
    with quietly(extra, f"{extra} is installed, but fails to load"):
        return import_module(module)


@contextmanager
def quietly(library: str, failure: str) -> Iterator[list[str]]:
    """Keeps a library off the terminal. Yields the list that gathers the warnings of its log, and
    turns whatever it raises into an InputError."""
    said: list[str] = []
    logger, handler = logging.getLogger(library), logging.Handler(logging.WARNING)
    vars(handler)["emit"] = lambda record: said.append(" ".join(record.getMessage().split()))
    before, logger.propagate = logger.propagate, False
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield said
    except (PmpcError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{failure} ({type(error).__name__}: {str(error)[:300]})") from None
    finally:
        logger.propagate = before
        logger.removeHandler(handler)
