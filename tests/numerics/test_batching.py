"""Chunks, threads and remembered grids change no result, and leave no trace."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from helpers import nmse_db, noisy, randn, waves
from torch.autograd import forward_ad

import mtcpd_torch as mt
from mtcpd_torch.numerics import batching, threads


@pytest.fixture
def two_workers(monkeypatch):
    """Chunks of about two of the samples below."""
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    monkeypatch.setattr(batching, "_PIECE_BYTES", 2**12)
    monkeypatch.setattr(batching, "_CPU_WORKING_BYTES", 2**21)
    yield
    torch.set_num_threads(before)


def samples(count):
    return torch.stack([noisy(waves((2, 4, 64), seed=seed).cdouble(), 5) for seed in range(count)])


@pytest.mark.usefixtures("two_workers")
def test_threads_give_each_sample_its_own_estimate():
    y = samples(7)
    together = mt.estimate(y, (2, 4))
    alone = [mt.estimate(one, (2, 4)) for one in y]
    assert nmse_db(together.channel, torch.stack([e.channel for e in alone])) < -100
    assert together.rank.equal(torch.stack([e.rank for e in alone]))


@pytest.mark.usefixtures("two_workers")
def test_workers_share_the_threads_and_give_them_back():
    if threads.worker_count() == 1:
        pytest.skip("this build of torch has one thread count for the whole process")

    def counts(_):
        return threading.get_ident(), torch.get_num_threads()

    seen = list(threads.side_by_side(counts, range(6), 2, 2))
    assert {count for _, count in seen} == {1}
    assert threading.get_ident() not in dict(seen)
    later = threading.Thread(target=lambda: seen.append(counts(0)))
    later.start()
    later.join()
    assert seen[-1][1] == torch.get_num_threads() == 2
    with pytest.raises(ZeroDivisionError):
        list(threads.side_by_side(lambda n: 1 / n, range(-3, 9), 2, 2))


@pytest.mark.parametrize("method", ["auto", "mtcpd"])
def test_results_are_ordinary_tensors_and_gradients_still_flow_afterwards(method):
    y = samples(2)
    plain = mt.estimate(y, (2, 4), method, backend="torch")
    parts = [plain.channel, plain.noise_var, plain.error_var, plain.rank, plain.reliable]
    parts += [] if plain.paths is None else [plain.paths.gains, plain.paths.delay]
    assert not any(part.is_inference() for part in parts)
    tracked = mt.estimate(y.requires_grad_(), (2, 4), method, backend="torch").channel
    tracked.abs().sum().backward()
    assert nmse_db(tracked.detach(), plain.channel) < -100
    assert y.grad.abs().sum() > 0


def test_forward_derivatives_are_not_dropped():
    y = samples(1)
    with forward_ad.dual_level():
        channel = mt.estimate(forward_ad.make_dual(y, y), (2, 4)).channel
        value, tangent = forward_ad.unpack_dual(channel)
    assert nmse_db(tangent, value) < -100  # the estimate is a linear map of y


def test_a_remembered_grid_does_not_follow_the_callers_mask():
    y, mask = samples(1), torch.arange(64) % 4 != 1
    first = mt.estimate(y, (2, 4), pilots=mask).channel
    spoilt = torch.where(mask, y, 100 * randn(*y.shape))
    kept = mask.clone()
    mask[:] = True
    assert not mt.estimate(y, (2, 4), pilots=mask).channel.equal(first)
    assert mt.estimate(spoilt, (2, 4), pilots=kept).channel.equal(first)


@pytest.mark.usefixtures("two_workers")
def test_a_thread_that_starts_meanwhile_has_the_programs_thread_count():
    def count_in_a_new_thread(_):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(torch.get_num_threads).result()

    assert set(threads.side_by_side(count_in_a_new_thread, range(4), 2, 2)) == {2}


def test_a_thread_that_outlives_the_main_one_can_estimate():
    script = """
import threading, torch, mtcpd_torch as mt
def late():
    threading.main_thread().join()
    print(len(mt.estimate(torch.randn(8, 64, 2, 512, dtype=torch.complex64), (8, 8)).channel))
torch.set_num_threads(2)
threading.Thread(target=late).start()
"""
    done = subprocess.run([sys.executable, "-c", script], text=True, capture_output=True)
    assert (done.stdout, "slower" in done.stderr) == ("8\n", False)
