import torch
from helpers import randn

from mtcpd_torch.numerics import linear


def test_eigh_stays_under_the_batch_limit_of_a_gpu(monkeypatch):
    root, counts, eigh = randn(700, 57, 2, 2), [], torch.linalg.eigh
    monkeypatch.setattr(
        torch.linalg, "eigh", lambda x: counts.append(x[..., 0, 0].numel()) or eigh(x)
    )
    values, vectors = linear.eigh(root @ root.mH)
    assert max(counts) < 32_000 < sum(counts)
    torch.testing.assert_close((vectors * values[..., None, :]) @ vectors.mH, root @ root.mH)


def test_conjugate_gradients_solve_each_sample():
    root, right = randn(3, 6, 6).cdouble(), randn(3, 6, 1, seed=1).cdouble()
    matrix, tolerance = root @ root.mH + torch.eye(6), torch.full((3,), 1e-24)
    found = linear.conjugate_gradients(matrix.matmul, lambda x: x, right, tolerance, 50)
    torch.testing.assert_close(found, torch.linalg.solve(matrix, right))


def test_a_gram_matrix_that_rounding_made_indefinite_still_factorises():
    gram = torch.tensor([[[1, 0.5], [0.5, 1]], [[1, 1.001], [1.001, 1]]], dtype=torch.complex64)
    lower = linear.factorise(gram, torch.zeros(2, 2))
    errors = (lower @ lower.mH - gram).abs().amax((1, 2))
    assert errors[0] < 1e-4
    assert errors[1] < 0.02


def test_the_leading_eigenvalues_are_those_of_a_full_decomposition():
    noise, sources = randn(3, 64, 500).cdouble(), randn(3, 64, 3, seed=1).cdouble()
    matrix = noise @ noise.mH / 500 + (sources * torch.tensor([0.05, 1, 1e6])) @ sources.mH
    values, vectors = linear.leading_eigh(matrix, 16)
    exact, directions = torch.linalg.eigh(matrix)
    torch.testing.assert_close(values[:, -3:], exact[:, -3:], rtol=0.005, atol=0)
    assert (vectors[..., -3:].conj() * directions[..., -3:]).sum(1).abs().min() > 0.995


def test_a_matrix_of_nan_does_not_stop_the_others():
    matrices = torch.stack([torch.eye(3), torch.full((3, 3), torch.nan)]).cfloat()
    values = linear.eigh(matrices)[0]
    assert values[0].tolist() == [1, 1, 1]
    assert values[1].isnan().all()
