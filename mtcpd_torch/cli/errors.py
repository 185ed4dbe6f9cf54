"""One line, and no traceback, for whatever the user can put right."""

from __future__ import annotations

import errno
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import torch

_FIXES = {
    errno.ENOSPC: "free some space",
    errno.EDQUOT: "free some space",
    errno.EFBIG: "raise the limit on file size",
    errno.ENOENT: "check that the folder exists",
}


def _terminate(number: int, _: object) -> NoReturn:
    raise KeyboardInterrupt(number)


@contextmanager
def plain_errors(program: str, if_stopped: str) -> Iterator[None]:
    """Turn refusals, system errors and signals into a line on stderr and an exit status.

    `if_stopped` says what is left behind when the work is cut short.
    """

    def say(message: object) -> None:
        print(f"{program}: {' '.join(str(message).split())}", file=sys.stderr)

    def show(message: object, *_: Any) -> None:
        say(f"warning: {message}")

    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    except KeyboardInterrupt as stop:
        say(f"stopped; {if_stopped}")
        sys.exit(128 + (stop.args[0] if stop.args else signal.SIGINT))
    except ValueError as error:
        say(f"error: {error}")
        sys.exit(2)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        fix = _FIXES.get(error.errno or 0, "check the path and its permissions")
        say(f"error: {where}{error.strerror or error}; {fix}; {if_stopped}")
        sys.exit(1)
    except (MemoryError, torch.OutOfMemoryError):
        say(f"error: out of memory; use smaller files or shards; {if_stopped}")
        sys.exit(1)
    finally:
        signal.signal(signal.SIGTERM, previous)
