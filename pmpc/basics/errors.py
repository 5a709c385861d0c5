"""The errors that pmpc raises on purpose, and helpers for their wording."""

from collections.abc import Iterable
from difflib import get_close_matches
from os.path import basename
from traceback import extract_tb


class PmpcError(Exception):
    """Something went wrong that the message explains in full."""


class InputError(PmpcError):
    """A file, a setting or a model extension cannot be used."""


class NotCopyable(PmpcError, TypeError):
    """A copy, or a pickle, would not be a true one."""


def explanation(error: BaseException) -> str:
    """The message for an error. pmpc's own errors explain themselves; any other also gets its type
    and where it was raised."""
    if isinstance(error, PmpcError):
        return str(error)
    place = extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} ({basename(place.filename)}, line {place.lineno})"


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few items, and how many more there are."""
    names = [str(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def suggestion(wrong: str, choices: Iterable[str]) -> str:
    """The nearest right word as a question, or all of them if none is near."""
    choices = list(choices)
    nearest = get_close_matches(wrong, choices, n=1, cutoff=0.5)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(choices)}"


def counted(number: int, singular: str, plural: str = "") -> str:
    """A number with its noun, such as '1 bus' or '2 buses'."""
    return f"{number:,} {singular if number == 1 else plural or singular + 's'}"


def printable(text: str) -> str:
    """Text from a user's file, without the control characters that would act on a terminal."""
    return "".join(each if each.isprintable() or each == "\n" else "?" for each in text)
