import torch

from mtcpd_torch.numerics import rows


def test_each_sample_stops_at_its_own_turn():
    seen = []

    def step(ends, state, turn):
        seen.append(len(ends))
        return torch.cat([state, ends[:, None]], 1), ends <= turn if turn else None

    ends = torch.tensor([2, 0, 9, 1])
    found = rows.until_done(step, ends, torch.zeros(4, 0, dtype=torch.int64), 4, most=4)
    assert found.tolist() == [[2, 2, 2, 0], [0, 0, 0, 0], [9, 9, 9, 9], [1, 1, 0, 0]]
    assert seen == [4, 4, 2, 1]


def test_groups_fit_the_budget_and_come_back_in_order():
    sizes, groups = torch.tensor([1, 4, 2, 1, 4, 1, 0]), []

    def work(some, size):
        groups.append((len(some), size))
        return some.take(sizes)

    assert rows.by_size(work, sizes, lambda size: size * 2**20).equal(sizes)
    assert groups == [(1, 4), (1, 4), (2, 2), (3, 1)]
    groups.clear()
    assert rows.in_groups(lambda some: work(some, 0), 7, 2**20, sizes.device).equal(sizes)
    assert groups == [(4, 0), (3, 0)]
