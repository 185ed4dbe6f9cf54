"""The sounding signal, against properties and values worked out from TS 38.211."""

import cmath
import math

import numpy as np
import pytest
import torch

from mtcpd_torch.srs import Resource
from mtcpd_torch.srs.sequences import gold
from mtcpd_torch.srs.tables import BANDWIDTHS


def sounded(x):
    return x.ne(0).nonzero()[:, -1].tolist()


def test_a_zadoff_chu_sequence_by_hand():
    """12 blocks on a comb of 4 give 36 pilots. Z is 31, and the group 4 has q = 5."""
    x = Resource(c_srs=2, sequence_id=34, comb_offset=1, n_shift=2, cyclic_shift=3).pilots(240)
    assert sounded(x) == list(range(25, 169, 4))
    for n, i in ((0, 0), (1, 1), (7, 7), (30, 30), (33, 2)):
        value = cmath.exp(-1j * math.pi * 5 * i * (i + 1) / 31) * 1j**n
        assert complex(x[0, 13, 25 + 4 * n]) == pytest.approx(value, abs=1e-6)


def test_a_short_sequence_by_hand():
    """The first row of Table 5.2.2.2-2."""
    phases = torch.tensor([-3, 1, -3, -3, -3, 3, -3, -1, 1, 1, 1, -3])
    x = Resource(c_srs=0).pilots(48)[0, 13, ::4]
    torch.testing.assert_close(x, torch.exp(0.25j * math.pi * phases))


def test_the_gold_sequence_follows_its_two_registers():
    first, second = [1] + [0] * 30, [(777 >> i) & 1 for i in range(31)]
    for n in range(1700):
        first.append(first[n + 3] ^ first[n])
        second.append(second[n + 3] ^ second[n + 2] ^ second[n + 1] ^ second[n])
    assert list(gold(777, 100)) == [a ^ b for a, b in zip(first, second, strict=True)][1600:1700]


@pytest.mark.parametrize(("comb", "shifts"), [(2, 8), (4, 12)])
def test_all_shifts_are_orthogonal(comb, shifts):
    x = torch.cat([Resource(comb=comb, cyclic_shift=s).pilots(576)[:, 13] for s in range(shifts)])
    torch.testing.assert_close(x @ x.mH / (576 / comb), torch.eye(shifts) + 0j, atol=1e-5, rtol=0)


def test_four_ports_take_two_combs_from_the_middle_shift_on():
    firsts = [
        [sounded(x)[0] for x in Resource(ports=4, cyclic_shift=s).pilots(576)] for s in (5, 6)
    ]
    assert firsts == [[0, 0, 0, 0], [0, 2, 0, 2]]


def test_hops_by_hand():
    """48 blocks part into two halves, and each of those into two quarters."""
    ue = Resource(c_srs=13, b_srs=2, b_hop=0)
    assert [sounded(ue.pilots(576, slot))[0] for slot in range(5)] == [0, 288, 144, 432, 0]
    ue = Resource(c_srs=13, b_srs=2, b_hop=0, first_symbol=10, symbols=4, repetition=2)
    assert [sounded(x)[0] for x in ue.pilots(576, 1)[0, 10:]] == [144, 144, 432, 432]


@pytest.mark.parametrize("seed", range(12))
def test_hops_cover_their_band_once(seed):
    random = np.random.default_rng(seed)
    row, level, place = (int(random.integers(n)) for n in (40, 4, 68))
    blocks, ue = BANDWIDTHS[row], Resource(c_srs=row, b_srs=level, b_hop=0, n_rrc=place, comb=2)
    slots = range(blocks[0] // blocks[level])
    total = sum(ue.pilots(12 * blocks[0], slot % 20, slot // 20)[0, 13].abs() for slot in slots)
    torch.testing.assert_close(total, torch.tensor([1.0, 0]).repeat(6 * blocks[0]))


def test_only_the_slots_of_the_period_are_sounded():
    ue = Resource(period=8, offset=3)
    assert [slot for slot in range(20) if ue.pilots(576, slot, frame=1).any()] == [7, 15]


@pytest.mark.parametrize(("hopping", "count"), [("neither", 1), ("sequence", 2), ("group", 30)])
def test_hopping_goes_through_the_sequences(hopping, count):
    ue = Resource(hopping=hopping, sequence_id=5)
    assert len({ue.pilots(576, s, 0, 320)[0, 13].numpy().tobytes() for s in range(200)}) == count


@pytest.mark.parametrize(
    "setting",
    [
        {"ports": 3},
        {"comb": 8},
        {"cyclic_shift": 8, "comb": 2},
        {"comb_offset": 4},
        {"first_symbol": 13, "symbols": 2},
        {"repetition": 2},
        {"hopping": True},
        {"offset": 1},
        {"c_srs": 14},
        {"b_srs": 1.0},
    ],
)
def test_a_forbidden_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        Resource(**setting).pilots(576)
