"""Compiles the Triton kernels ahead of time, with no GPU, and prints their resources as JSON.

Sizes are run-time arguments, so these binaries are the ones that every shape runs.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from mtcpd_torch.kernels import triton as backend


def resources(kernel, types, constants, options, arch):
    signature = dict(zip(kernel.arg_names, types.split(), strict=False))
    aligned = {(i,): [["tt.divisibility", 16]] for i, t in enumerate(types.split()) if t[0] == "*"}
    source = ASTSource(
        kernel, signature | dict.fromkeys(constants, "constexpr"), constants, aligned
    )
    compiled = triton.compile(source, GPUTarget("cuda", arch, 32), options)
    ptx = compiled.asm["ptx"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        target = re.search(r"\.target (\w+)", ptx)[1]
        command = [triton.knobs.nvidia.ptxas.path, "-v", f"--gpu-name={target}", "kernel.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    return {
        "threads": 32 * options["num_warps"],
        "registers": int(re.search(r"Used (\d+) registers", log)[1]),
        "spill_bytes": int(re.search(r"(\d+) bytes spill stores", log)[1]),
        "shared_bytes": compiled.metadata.shared,
    }


def compile_all(arch):
    report = {}
    for dtype, real in (("complex64", "*fp32"), ("complex128", "*fp64")):
        fit = f"{real} " * 4 + f"*fp64 {real} *i64 *fp64 *i32" + " i32" * 7
        options = backend.compile_options(getattr(torch, dtype))
        kernels = {
            "mtcpd": (backend.fit_component, fit, {"GRAM": False}),
            "cpd": (backend.fit_component, fit, {"GRAM": True}),
            "start": (backend.locate_peak, f"{real} " * 4 + "*i64 i32 i32", {}),
        }
        report |= {
            f"{name}, {dtype}": resources(*parts, options, arch) for name, parts in kernels.items()
        }
    return report


if __name__ == "__main__":
    print(json.dumps(compile_all(int(sys.argv[1]))))
