"""powerio's remarks on a file. All are shown, and dropped equipment is an error."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from pmpc.basics.errors import InputError, counted, listing

# Its remarks on equipment that carries or gives active power, and that it does not read.
_DROPPED = re.compile(
    r"^READ\.(PSLF|POWERMODELS)\.RECORD_DROPPED"
    r"|^READ\.PSLF\S+ (motor|vs converter|z table) data"
    r"|^READ\.POWERWORLD\S+ .* DATA (DCTransmissionLine|VSCDCLine|MTDCRecord|MTDCConverter) "
    r"|^READ\.CGMES\S+ .* PowerTransformer .* were skipped",
    re.IGNORECASE,
)
_ON_WRITING = re.compile(r"[;,]( so| and)? (fresh|retained (only|for)) .*")  # which pmpc never does
_PARTICULARS = re.compile(r"\[.*?\]|`.*?`|\d[\d.]*")
_MOST_NOTES = 10
_NAME = re.compile(r"`(.*?)`")


def notes_of(path: Path, diagnostics: list[Any]) -> list[str]:
    """One note for all remarks that differ only in names and numbers. If that still makes many, one
    for all of a kind."""
    alike, of_kind = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    for each in diagnostics:
        message = _ON_WRITING.sub("", str(each.message))
        if _DROPPED.search(f"{each.code} {each.message}"):
            raise InputError(
                f"{path}: pmpc cannot read something that bears on the flows ({message}); "
                "replace it by loads, generators or lines, or save the case as a .raw file"
            )
        alike[_PARTICULARS.sub("", message)].append(message)
        of_kind[str(each.code)].append(message)
    groups = alike if len(alike) <= _MOST_NOTES else of_kind
    return [_together(list(dict.fromkeys(messages))) for messages in groups.values()]


def _together(messages: list[str]) -> str:
    first, *others = messages
    named = dict.fromkeys(n for each in others for n in _NAME.findall(each)[:1] if n not in first)
    more = f" So too {counted(len(others), 'more time')}" + f", of {listing(named)}" * bool(named)
    return f"The reader says: {first}." + f"{more}." * bool(others)
