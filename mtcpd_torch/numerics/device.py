"""The device that a command works on."""

from __future__ import annotations

import os

import torch


def choose_device(name: str) -> torch.device:
    """The device for "auto", "cpu", "cuda" or "cuda:N". Each local rank takes its own GPU."""
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return torch.device("cpu")
    index = int(name.partition(":")[2] or os.environ.get("LOCAL_RANK", "0"))
    if index >= torch.cuda.device_count():
        raise ValueError(
            f"CUDA device {index} is not available ({torch.cuda.device_count()} found); "
            "use device=cpu, or start one process per GPU"
        )
    torch.cuda.set_device(index)
    return torch.device("cuda", index)
