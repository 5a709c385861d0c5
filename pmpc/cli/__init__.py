"""The command line. It parses, calls the API and prints."""

import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import pmpc
from pmpc.basics.errors import InputError, PmpcError, printable
from pmpc.basics.start_up import quick_imports
from pmpc.cli.parser import build_parser

_NEEDS = {"inspect": "inspect_grid", "init": "draft_scenario", "solvers": "QpAnswer"}


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 2 bad input, 1 anything else."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A file or pipe gets UTF-8, whatever the code page. A terminal may lack Greek letters.
            stream.reconfigure(encoding=None if stream.isatty() else "utf-8", errors="replace")
    atexit.register(gc.freeze)  # collecting all that was imported would add half a second
    options = build_parser().parse_args(arguments)
    if options.command == "verify":  # which must not rest on anything else of pmpc
        from pmpc.results.verify import verify

        return verify(Path(options.folder))
    try:
        with quick_imports():
            from pmpc.cli import commands

            getattr(pmpc, _NEEDS.get(options.command, "run"))
        status = getattr(commands, options.command)(options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _fail("interrupted", 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except PmpcError as error:
        return _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except (OSError, MemoryError) as error:
        return _fail(str(error) or "out of memory", 1)
    return int(status)


def _fail(message: str, status: int) -> int:
    print(f"pmpc: {printable(message)}", file=sys.stderr)
    return status
