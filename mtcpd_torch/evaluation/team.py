"""The processes of one evaluation: just this one, or all that torchrun started."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch.distributed as dist

T = TypeVar("T")

_PATIENCE = timedelta(days=7)
"""How long a rank waits for a slower one. torchrun ends the wait if one dies."""


@dataclass
class Team:
    rank: int = 0
    size: int = 1
    _counters: dist.Store | None = None
    _done: int = 0

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def decide(self, choose: Callable[[], T]) -> T:
        """Wait for everyone, then give all what the leader gets from `choose`, or its refusal."""
        if self.size == 1:
            return choose()
        dist.barrier()
        outcome: list[Any] = [None, None]
        if self.leads:
            try:
                outcome[0] = choose()
            except ValueError as error:
                outcome[1] = str(error)
        dist.broadcast_object_list(outcome)
        if outcome[1] is not None:
            raise ValueError(outcome[1])
        return outcome[0]

    def restart_count(self) -> None:
        """Count from zero again. The next `decide` makes that hold for everyone."""
        if self.leads:
            self.count(-self.count(0))

    def count(self, done: int) -> int:
        """Add to the work done by the whole team, and return the total."""
        self._done = self._counters.add("done", done) if self._counters else self._done + done
        return self._done


@contextmanager
def assemble() -> Iterator[Team]:
    """Join the other ranks, if any. Only small objects travel, so Gloo serves GPUs too."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1:
        yield Team()
        return
    if dist.is_initialized():  # by the caller's own program
        yield Team(dist.get_rank(), dist.get_world_size())
        return
    store, rank, size = next(dist.rendezvous("env://"))
    store = dist.PrefixStore(_attempt(store, rank, size), store)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=_PATIENCE)
    try:
        yield Team(rank, size, store)
    finally:
        dist.destroy_process_group()


def _attempt(store: dist.Store, rank: int, size: int) -> str:
    """A name for this attempt that all ranks agree on.

    torchrun's store outlives a restart, and the addresses of dead workers in it would be dialled
    again. So each rank takes a fresh ticket, and the leader answers tickets until all have replied.
    """
    ticket = str(store.add("tickets", 1))
    if rank:
        store.set(f"ticket/{rank}", ticket)
        name = store.get(f"answer/{ticket}").decode()
        store.add(f"replies/{name}", 1)
        return name
    while store.add(f"replies/{ticket}", 0) < size - 1:
        for other in range(1, size):
            store.set(f"answer/{store.get(f'ticket/{other}').decode()}", ticket)
        time.sleep(0.05)
    return ticket
