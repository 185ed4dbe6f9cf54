"""One line, and no traceback, for whatever the user can put right."""

from __future__ import annotations

import errno
import re
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

_FIXES = {
    errno.ENOSPC: "free some space",
    errno.EDQUOT: "free some space",
    errno.EFBIG: "raise the limit on file size",
    errno.ENOENT: "check that the folder exists",
}


def _terminate(number: int, _: object) -> NoReturn:
    raise KeyboardInterrupt(number)


def say(program: str, message: object) -> None:
    """One line on stderr."""
    print(f"{program}: {' '.join(str(message).split())}", file=sys.stderr)


def _out_of_memory(error: BaseException | None) -> bool:
    """Whether this error, or one that led to it, is a failed allocation on any device."""
    if error is None:
        return False
    named = re.search(
        "can't allocate memory|out of memory|bad_alloc|Cannot allocate|failed to map segment",
        str(error),
    )
    return isinstance(error, MemoryError) or bool(named) or _out_of_memory(error.__cause__)


@contextmanager
def plain_errors(program: str, if_stopped: str, if_full: str) -> Iterator[None]:
    """Turn refusals, system errors and signals into a line on stderr and an exit status.

    `if_stopped` says what is left when the work is cut short, and `if_full` what saves memory.
    """

    def show(message: object, *_: Any) -> None:
        say(program, f"warning: {message}")

    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    except KeyboardInterrupt as stop:
        say(program, f"stopped; {if_stopped}")
        sys.exit(128 + (stop.args[0] if stop.args else signal.SIGINT))
    except Exception as error:
        if _out_of_memory(error):
            say(program, f"error: out of memory; {if_full}; {if_stopped}")
        elif isinstance(error, ValueError):
            say(program, f"error: {error}")
            sys.exit(2)
        elif isinstance(error, OSError):
            where = f"{error.filename}: " if error.filename else ""
            fix = _FIXES.get(error.errno or 0, "check the path and its permissions")
            say(program, f"error: {where}{error.strerror or error}; {fix}; {if_stopped}")
        else:
            raise
        sys.exit(1)
    finally:
        signal.signal(signal.SIGTERM, previous)
