import numpy as np
import pytest
import torch
from einops import rearrange
from helpers import db, nmse_db, randn, uma

from mtcpd_torch.evaluation import sources

pytest.importorskip("sionna")

from mtcpd_torch.integrations.sionna import MTCPDChannelEstimator  # isort: skip
import sionna_link
from sionna.phy import channel, config, mapping, ofdm


def link(grid, h, no):
    """Sionna's own transmitter and channel; h is [batch, rx, rx_ant, tx, stream, symbol, fft]."""
    streams = (grid.num_tx, grid.num_streams_per_tx)
    x = mapping.QAMSource(2)([len(h), *streams, int(grid.num_data_symbols)])
    return channel.ApplyOFDMChannel()(ofdm.ResourceGridMapper(grid)(x), h, no)


@pytest.mark.parametrize("symbols", [[2, 11], [5], [2, 7, 11]])
@pytest.mark.parametrize("turn", [0.0, 0.05])
def test_it_stands_in_for_least_squares(symbols, turn):
    nulls = {"num_guard_carriers": (5, 6), "dc_null": True}
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": symbols}
    grid = ofdm.ResourceGrid(14, 132, 30e3, 2, 2, **nulls, **pilots)
    config.seed = 0
    h = uma(8, 132, 4e6).unflatten(1, (8, 8))[:, :3, :2]
    h = rearrange(h, "(b tx s) x y p k -> b 1 (p x y) tx s 1 k", tx=2, s=2)
    h = h * torch.exp(1j * turn * torch.arange(14))[:, None]
    no = torch.tensor([1.0, 2.0])
    y, truth = link(grid, h, no), h[..., grid.effective_subcarrier_ind]

    h_hat, err_var = MTCPDChannelEstimator(grid, (3, 2), "blocks")(y, no)
    h_ls, err_ls = ofdm.LSChannelEstimator(grid, "lin")(y, no)
    assert (h_hat.shape, h_hat.dtype, err_var.dtype) == (h_ls.shape, h_ls.dtype, err_ls.dtype)
    assert err_var.shape == h_hat.shape
    assert nmse_db(h_hat, truth) < nmse_db(h_ls, truth) - 5
    if turn == 0 or len(symbols) > 1:
        assert db(err_var.mean()) == pytest.approx(nmse_db(h_hat, truth), abs=3.5)


def test_unusable_pilots_and_arrays_are_refused():
    mask = np.zeros((2, 1, 2, 8), bool)
    mask[:, :, 0] = True
    shared = ofdm.PilotPattern(mask, np.ones((2, 1, 8), np.complex64))
    with pytest.raises(ValueError, match="share pilot positions"):
        MTCPDChannelEstimator(ofdm.ResourceGrid(2, 8, 30e3, 2, pilot_pattern=shared), (4,))
    grid = ofdm.ResourceGrid(2, 8, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[0])
    with pytest.raises(ValueError, match="6 base-station antennas"):
        MTCPDChannelEstimator(grid, (4,))(randn(1, 1, 6, 2, 8), 0.1)


def test_the_benchmarks_lmmse_is_sionnas():
    grid = ofdm.ResourceGrid(
        4, 8, 30e3, 2, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1]
    )
    covariances = [root @ root.mH / len(root) for root in (randn(n, n) for n in (4, 8, 3))]
    y, no = randn(2, 1, 3, 4, 8), torch.tensor(0.3)
    expected = ofdm.LMMSEChannelEstimator(grid, *covariances, order="t-f-s")(y, no)
    found = sionna_link.lmmse_estimator(grid, covariances)(y, no)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("scenario", ["uma", "umi", "rma"])
def test_drawn_links_depend_on_their_index_alone(scenario):
    state = torch.get_rng_state()
    source = sources.tr38901(0, 20e6, (6, 1, 32), scenario=scenario, los=True, array=(3, 2))
    links = source.read(14, 18)
    assert links.channel[2:].equal(source.read(16, 18).channel)
    assert torch.get_rng_state().equal(state)

    frequencies = torch.arange(32) * 20e6 / 32
    a = links.paths.coeff[:, None, :, None, :, :, None]
    tau = (links.paths.delay * 32 / 20e6).float()[:, None, None]
    expected = channel.cir_to_ofdm_channel(frequencies, a, tau)
    assert nmse_db(links.channel, expected[:, 0, :, 0, :, 0]) < -70
