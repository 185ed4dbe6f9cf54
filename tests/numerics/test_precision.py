"""Matrix products keep their digits under the program's settings for reduced precision."""

from types import SimpleNamespace

import pytest
import torch
from helpers import nmse_db, noisy, randn, waves
from torch.overrides import TorchFunctionMode

import mtcpd_torch as mt
from mtcpd_torch.numerics import precision


class Rounding(TorchFunctionMode):
    """Keeps `bits` significant bits of the factors of the single-precision products."""

    def __init__(self, bits, dtypes=(torch.float32, torch.complex64)):
        super().__init__()
        self.mask, self.dtypes, self.seen = -(2 ** (24 - bits)), dtypes, set()

    def rounded(self, x):
        flat = x.resolve_conj().flatten().clone(memory_format=torch.contiguous_format)
        return (flat.view(torch.int32) & self.mask).view(x.dtype).view(x.shape)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if getattr(function, "__name__", "") in ("matmul", "__matmul__", "bmm", "baddbmm"):
            self.seen.add(args[0].dtype)
            if args[0].dtype in self.dtypes:
                args = (*args[:-2], *map(self.rounded, args[-2:]))
        return function(*args, **kwargs or {})


class OnCuda(torch.Tensor):
    is_cuda = True


@pytest.mark.parametrize("rows", [1, 5])
def test_products_keep_their_digits_and_their_type_under_tf32(monkeypatch, rows):
    a, b = randn(2, rows, 9), randn(2, 9, 4, seed=1)
    expected = a.cdouble() @ b.cdouble()
    monkeypatch.setattr(torch.backends.cuda, "matmul", SimpleNamespace(fp32_precision="tf32"))
    with Rounding(11) as mode:
        plain, guarded = a @ b, precision.matmul(a.as_subclass(OnCuda), b)
    assert nmse_db(guarded, expected) < -120 < -80 < nmse_db(plain, expected)
    assert mode.seen == {torch.complex64}


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("shape", [(4, 4, 96), (2, 1, 48)])
def test_medium_precision_changes_no_estimate(shape, backend):
    """A CPU with bfloat16 would round the real products as is done here."""
    y = noisy(waves(shape), 25)
    expected = mt.estimate(y, shape[:2], backend=backend).channel
    torch.set_float32_matmul_precision("medium")
    try:
        with Rounding(8, [torch.float32]):
            found = mt.estimate(y, shape[:2], backend=backend).channel
    finally:
        torch.set_float32_matmul_precision("highest")
    assert nmse_db(found, expected) < -80
