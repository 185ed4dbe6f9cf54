"""Count what a GPU would be asked to do, and estimate the paper's experiment on an A100 from that.

Nothing here runs on a GPU. Operators run on the CPU, where each is taken to read its inputs and
write its outputs once. The Triton kernels do not run at all: their bytes follow from the sweeps
that the CPU kernel needs. Results of `.cpu()`, and what follows from them, count as the host's.
"""

import argparse
import os
from collections import Counter
from functools import partial
from statistics import median_low
from unittest import mock

os.environ["TRITON_INTERPRET"] = "1"

import torch
from measuring import threads, timed
from speed import links
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.flop_counter import flop_registry

import mtcpd_torch as mt
from mtcpd_torch import kernels
from mtcpd_torch.auto.model import panel
from mtcpd_torch.evaluation.metrics import measure
from mtcpd_torch.evaluation.sources import draw_noise, tr38901
from mtcpd_torch.kernels import numba, triton
from mtcpd_torch.numerics import batching, rows

A100 = {"bytes": 1.555e12, "flops": 19.5e12, "operators": 1 / 10e-6, "waits": 1 / 20e-6}
"""Per second: the data sheet's memory and float32 rates, and assumed costs of the host."""

LINKS, SNRS_DB, BATCH, SHARD = 1200, range(-24, 8, 4), 1024, 32
SCORED = 7  # the experiment's estimators, but for `perfect`

_READS = {"item", "tolist", "nonzero", "unique", "numpy", "__bool__", "__int__", "__float__"}
_READS |= {"__index__", "linalg_eigh", "linalg_eigvalsh", "linalg_solve"}
_FREE = ("empty", "new_empty", "_unsafe_view", "lift_fresh", "_local_scalar", "scalar_tensor")


class Host(torch.Tensor):
    """A tensor that would be on the host."""

    __torch_function__ = torch._C._disabled_torch_function_impl


class Waits(TorchFunctionMode):
    def __init__(self, counts):
        super().__init__()
        self.counts, self.on_host = counts, False

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, getattr(function, "__name__", "")
        if getattr(function, "__self__", None) is torch.Tensor.is_cpu:
            return isinstance(args[0], Host)
        tensors = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x)]
        hosted = bool(tensors) and all(isinstance(x, Host) for x in tensors)
        masked = name in ("__getitem__", "__setitem__") and any(
            torch.is_tensor(x) and x.dtype == torch.bool for x in tree_leaves(args[1])
        )
        self.counts["waits"] += not hosted and (name in _READS or name == "cpu" or masked)
        self.on_host = (hosted and name != "to") or name == "cpu" or kwargs.get("device") == "cpu"
        result, kind = function(*args, **kwargs), Host if self.on_host else torch.Tensor
        if not (self.on_host or hosted):
            return result
        return tree_map(lambda x: x.as_subclass(kind) if torch.is_tensor(x) else x, result)


class Operators(TorchDispatchMode):
    def __init__(self, waits):
        super().__init__()
        self.waits = waits

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, counts = kwargs or {}, self.waits.counts
        result = function(*args, **kwargs)
        if not (self.waits.on_host or function.is_view or function.__name__.startswith(_FREE)):
            tensors = [x for x in tree_leaves((args, kwargs, result)) if torch.is_tensor(x)]
            counts["operators"] += 1
            counts["bytes"] += sum(min(x.nbytes, x.untyped_storage().nbytes()) for x in tensors)
            if flops := flop_registry.get(function.overloadpacket):
                counts["flops"] += flops(*args, out_val=result) * (4 if result.is_complex() else 1)
        return result


def on_triton(counts, x, modes, count, max_iter, tol, real=numba.extract):
    """The operators of the Triton back end, and the results of the CPU's."""
    before = counts.copy()
    found = real(x, modes, count, max_iter, tol)
    sweeps, terms = int(found.sweeps.sum()), found.sweeps.numel()
    counts.subtract(counts - before)
    with mock.patch.object(triton, "_launch") as launch:
        triton.extract(x, modes, count, max_iter, tol)
    counts.update(operators=launch.call_count)
    # Each term reads and writes the slice and its spectrum once more.
    entries, antennas = x[0].numel(), x.shape[1] * x.shape[2]
    passed = 2 * sweeps * entries
    if triton.sweeps_on_gram(modes):
        passed = 2 * terms * entries + sweeps * antennas**2
    counts.update(bytes=(passed + 4 * terms * entries) * x.element_size())
    counts.update(flops=8 * (passed + 2 * terms * entries))
    return found


def counted(work):
    """The counts of a second call of `work`, in one piece and on one thread as on a GPU."""
    counts = Counter()
    waits, whole = Waits(counts), {"_PIECE_BYTES": 2**40, "memory_budget": lambda *_: 2**40}
    # In inference mode, composite operators would arrive as one.
    plain = mock.patch.object(torch, "inference_mode", side_effect=lambda *_: torch.no_grad())
    with (
        plain,
        mock.patch.multiple(batching, **whole),
        mock.patch.object(kernels, "compiled_core", return_value=None),
        mock.patch.dict(rows._GROUP_BYTES, cpu=rows._GROUP_BYTES["cuda"]),
        mock.patch.dict(panel._DENSE, cpu=panel._DENSE["cuda"]),
    ):
        with mock.patch.object(numba, "extract", partial(on_triton, Counter())), Waits(Counter()):
            work()
        with (
            mock.patch.object(numba, "extract", partial(on_triton, counts)),
            waits,
            Operators(waits),
        ):
            work()
    return counts


def calls():
    print("| one link of 64 x 2 x K, -12 dB; median of 8 | operators | host waits | MB moved |")
    print("|" + " --- |" * 4)
    for method, size in (("auto", 512), ("mtcpd", 512), ("mtcpd", 612), ("cpd", 512)):
        y, rank = links(8, 8, size, -12.0)[1], None if method == "auto" else 40
        each = [counted(partial(mt.estimate, link, (8, 8), method, rank)) for link in y]
        c = {key: median_low(counts[key] for counts in each) for key in A100}
        name = f"`{method}`, K = {size}" + (f", rank {rank}" if rank else "")
        print(f"| {name} | {c['operators']} | {c['waits']} | {c['bytes'] / 1e6:.0f} |", flush=True)


def experiment(count):
    steps = {name: Counter() for name in ("MTCPD", "CPD", "`auto`", "metrics")}
    for snr_db in SNRS_DB:
        h, y = links(count, 8, 512, float(snr_db))
        slices = y.transpose(1, 2).unflatten(2, (8, 8))
        works = (
            (partial(mt.decompose, slices, "prime"), 1, BATCH),
            (partial(mt.decompose, slices, "none"), 1, BATCH),
            (partial(mt.estimate, y), 1, BATCH),
            (partial(measure, h, y, 10.0), SCORED, SHARD),
        )
        for total, (work, repeats, batch) in zip(steps.values(), works, strict=True):
            for key, value in counted(work).items():
                per_link = value / (count if key in ("bytes", "flops") else batch)
                total[key] += repeats * LINKS * per_link / A100[key]
    print("\n| estimated seconds on an A100 | memory | arithmetic | launches and waits |")
    print("|" + " --- |" * 4)
    table = {n: (c["bytes"], c["flops"], c["operators"] + c["waits"]) for n, c in steps.items()}
    for name, row in table.items():
        print(f"| {name} |", " | ".join(f"{seconds:.1f}" for seconds in row), "|")
    print(f"\nEach step at its bound: {sum(map(max, table.values())):.0f} s")


def host():
    """What the host does beside the device, timed on one thread of this machine."""
    source = tr38901(0, 100e6, (64, 2, 512))
    source.read(0, 1)
    with threads(1):
        links_s = timed(partial(source.read, 0, 2 * SHARD))[1] / (2 * SHARD)
        noise_s = timed(partial(draw_noise, (SHARD, *source.shape), 0, 0, 0.0))[1] / SHARD
    print(f"Drawing the links takes one core of this host {LINKS * links_s:.0f} s,", end=" ")
    print(f"and the noise {LINKS * len(SNRS_DB) * noise_s:.0f} s")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=int, default=16, help="counted at each SNR")
    args = parser.parse_args()
    calls()
    experiment(args.links)
    host()


if __name__ == "__main__":
    main()
