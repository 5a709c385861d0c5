"""The one place where input files become text."""

import codecs
from pathlib import Path

from pmpc.basics import limits
from pmpc.basics.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

# What word processors put in place of plain characters, and the end-of-file mark of DOS.
_PLAIN = str.maketrans(
    {"\xa0": " ", "\u202f": " ", "−": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
)


def read_text(path: Path, most_bytes: int = limits.FILE_BYTES) -> str:
    """The file's text with plain line ends, whatever its encoding."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: not a regular file")
        size = path.stat().st_size
        limits.require_at_most(size, most_bytes, f"{path}, size in bytes", "use a smaller file")
        return text_of(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror})") from None


def text_of(data: bytes, path: Path) -> str:
    """Decode a file's bytes to text with plain line ends, whatever the encoding."""
    try:
        text = _decode(data)
    except UnicodeError:
        raise InputError(f"{path}: its UTF-16 or UTF-32 text is cut short or damaged") from None
    if "\0" in text:
        raise InputError(f"{path}: this is a binary file; save or export it as text")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").translate(_PLAIN)
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    return text


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # Unmarked UTF-16 of mostly ASCII text has a zero in every other byte.
    head = data[:400]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros) and head.count(0) < 0.6 * len(head):
            return data.decode(encoding)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # Code pages agree on ASCII, so a wrong guess can change a name but never a number.
        return data.decode("cp1252", errors="replace")


def at_line(path: Path | str, line: int, message: str) -> InputError:
    """An error that points into a file."""
    return InputError(f"{path}, line {line}: {message}")
