"""The progress bar of an evaluation."""

from __future__ import annotations

import sys
from typing import Any

from tqdm import tqdm


class Bar:
    """It appears once the job is accepted, and only if `shown`."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._bar: Any = None

    def show(self, share: float, computed: bool) -> None:
        if not self._shown:
            return
        if self._bar is None:
            layout = "{l_bar}{bar}| {elapsed} elapsed, {remaining} left"
            interval = 0.2 if sys.stderr.isatty() else 10
            self._bar = tqdm(
                total=1.0, bar_format=layout, mininterval=interval, miniters=0, smoothing=0
            )
        if not computed:  # stored work says nothing of the time left
            self._bar.initial += share - self._bar.n
        self._bar.update(share - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
