"""Compiles the Triton kernels ahead of time, with no GPU, and prints their resources as JSON."""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from mtcpd_torch.kernels import triton as backend
from mtcpd_torch.paper.tensorization import resolve_modes

SHAPE = (8, 8, 512)


def resources(kernel, types, constants, arch):
    warps = constants.pop("num_warps")
    signature = dict(zip(kernel.arg_names, types.split(), strict=False))
    aligned = {(i,): [["tt.divisibility", 16]] for i, t in enumerate(types.split()) if t[0] == "*"}
    source = ASTSource(
        kernel, signature | dict.fromkeys(constants, "constexpr"), constants, aligned
    )
    compiled = triton.compile(source, GPUTarget("cuda", arch, 32), {"num_warps": warps})
    ptx = compiled.asm["ptx"]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        target = re.search(r"\.target (\w+)", ptx)[1]
        command = [triton.knobs.nvidia.ptxas.path, "-v", f"--gpu-name={target}", "kernel.ptx"]
        log = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stderr
    return {
        "threads": 32 * warps,
        "registers": int(re.search(r"Used (\d+) registers", log)[1]),
        "spill_bytes": int(re.search(r"(\d+) bytes spill stores", log)[1]),
        "shared_bytes": compiled.metadata.shared,
    }


def compile_all(arch):
    als = "*fp32 *fp64 *fp64 *fp32 *fp32 *fp32 *i64 i32"
    report = {
        name: resources(
            backend.fit_component, als, backend.als_constants(resolve_modes(modes, SHAPE)), arch
        )
        for name, modes in (("mtcpd", "prime"), ("cpd", "none"))
    }
    return report


if __name__ == "__main__":
    print(json.dumps(compile_all(int(sys.argv[1]))))
