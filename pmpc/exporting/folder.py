"""Writes an export, and never over a file that an export did not write."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath

from pmpc.basics.errors import InputError, listing
from pmpc.files.output import write_files

_RECORD = ".pmpc-export.json"  # the digest of each file that was written


def write_export(folder: Path, files: Mapping[str, str | bytes]) -> None:
    """`files` are by their paths in the folder. What an earlier export left of the same regions,
    and is no longer needed, is removed."""
    contents = {name: c.encode() if isinstance(c, str) else c for name, c in files.items()}
    earlier = _earlier(folder)
    ours = {name for name, digest in earlier.items() if _digest_of(folder / name) == digest}
    if foreign := [name for name in contents if name not in ours and _is_taken(folder, name)]:
        raise InputError(
            f"{folder} holds {listing(foreign)}, which pmpc did not write or which has been "
            "changed; move that away, or choose another folder"
        )
    by_folder: dict[Path, dict[str, bytes]] = {}
    for name, content in contents.items():
        by_folder.setdefault((folder / name).parent, {})[(folder / name).name] = content
    regions = {PurePosixPath(name).parts[0].removesuffix(".fmu") for name in contents}
    stale = {
        n for n in ours - set(contents) if PurePosixPath(n).parts[0].removesuffix(".fmu") in regions
    }
    digests = {name: earlier[name] for name in ours - stale}
    digests |= {name: hashlib.sha256(content).hexdigest() for name, content in contents.items()}
    for place, own in by_folder.items():
        write_files(place, own, sync=False)
    write_files(folder, {_RECORD: json.dumps(digests, indent=1, sort_keys=True)})
    for name in stale:
        (folder / name).unlink()


def _earlier(folder: Path) -> dict[str, str]:
    with suppress(OSError, ValueError, TypeError):
        listed = dict(json.loads((folder / _RECORD).read_text("utf-8")))
        inside = folder.resolve()
        return {n: d for n, d in listed.items() if (folder / n).resolve().is_relative_to(inside)}
    return {}


def _digest_of(file: Path) -> str | None:
    return hashlib.sha256(file.read_bytes()).hexdigest() if file.is_file() else None


def _is_taken(folder: Path, name: str) -> bool:
    file = folder / name
    above = (folder / each for each in PurePosixPath(name).parents)
    return file.is_symlink() or file.exists() or any(each.is_file() for each in above)
