import numpy as np
import pytest
import torch
from einops import rearrange
from helpers import db, nmse_db, randn, uma

import mtcpd_torch as mt
from mtcpd_torch.evaluation import sources
from mtcpd_torch.streams import drift

pytest.importorskip("sionna")

from mtcpd_torch.integrations.sionna import MTCPDChannelEstimator  # isort: skip
import pusch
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


@pytest.mark.parametrize(
    ("uplink", "snr_db", "lead_db"),
    [
        (pusch.Uplink(blocks=8), 5, 6),
        (pusch.Uplink(((0,), (1,), (2,)), 2, blocks=8, weaker_db=5), 25, 3),
        (pusch.Uplink(((0, 1), (4, 5)), length=2, blocks=6, offset_hz=300), 25, 10),
        (pusch.Uplink(((0,),), additional=2, blocks=6, codebook=True), 5, 6),
        (pusch.Uplink(((0,), (2,), (4,)), 2, blocks=2), 25, 3),
        (pusch.Uplink(in_time=True), 25, 3),
    ],
    ids=["two layers", "type 2", "double symbols", "codebook", "two blocks", "in time"],
)
def test_it_leads_inside_a_pusch_receiver(uplink, snr_db, lead_db):
    config.seed = 1
    slots = max(1, 8 // uplink.blocks)  # the error of one small slot scatters around err_var
    (theirs, _, their_errors), (ours, claimed, our_errors) = uplink.run(snr_db, slots)
    assert ours < theirs - lead_db
    assert claimed == pytest.approx(ours, abs=3)
    assert our_errors <= their_errors


@pytest.mark.parametrize("seed", [20, 38])
def test_waves_that_cancel_on_shared_pilots_do_not_reach_the_streams(seed):
    config.seed = seed
    uplink = pusch.Uplink(((0, 1), (2, 3), (4, 5), (6, 7)), length=2, blocks=2)
    (theirs, *_), (ours, claimed, _) = uplink.run(25, 4)
    assert ours < theirs - 6
    assert claimed == pytest.approx(ours, abs=3)


@pytest.mark.parametrize(
    ("uplink", "lead_db"),
    [
        (pusch.Uplink(dmrs_type=2, blocks=1), 2),
        (pusch.Uplink(((0, 1), (2, 3), (4, 5)), 2, additional=2, blocks=4, bundle=2), 15),
    ],
    ids=["one block", "bundles"],
)
def test_it_leads_on_a_few_shared_pilots_at_a_high_snr(uplink, lead_db):
    config.seed = 2
    (theirs, *_), (ours, claimed, _) = uplink.run(25, 4)
    assert ours < theirs - lead_db
    assert claimed > ours - 3


def test_err_var_knows_of_motion_after_a_single_pilot_symbol():
    """Over several slots, as the share of the motion that the data shows varies between them."""
    config.seed = 1
    (theirs, *_), (ours, claimed, _) = pusch.Uplink(additional=0, blocks=8, speed=6).run(25, 6)
    assert ours < theirs - 3
    assert claimed == pytest.approx(ours, abs=3)


def test_it_leads_on_a_comb_that_skips_dc():
    config.seed = 1
    (theirs, *_), (ours, *_) = pusch.tutorial_grid(30, 1)
    assert ours < theirs - 2


def test_noise_per_antenna_and_interference():
    grid = ofdm.ResourceGrid(
        14, 96, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11]
    )
    config.seed = 0
    h = rearrange(uma(1, 96, 3e6)[:, ::8, :1], "b m 1 k -> b 1 m 1 1 1 k").expand(
        -1, -1, -1, -1, -1, 14, -1
    )
    no, source = torch.tensor([[[0.01] * 7 + [10.0]]]), randn(8, 1)
    y = link(grid, h, no).cpu() + source[..., None] * randn(14, 96, seed=3)
    h_hat, err_var, noise_cov = MTCPDChannelEstimator(grid, (8,)).with_noise_cov(y, no)
    truth = source @ source.mH + torch.diag(no[0, 0])
    assert nmse_db(noise_cov[0, 0], truth) < -12
    assert nmse_db(h_hat, h) < -12
    assert all(err_var.mean([a for a in range(7) if a != axis]).std() > 0 for axis in (2, 5, 6))


def test_the_noise_level_may_be_wrong_or_missing():
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    grid = ofdm.ResourceGrid(14, 96, 30e3, **pilots)
    h = uma(2, 96, 96 * 30e3)[:, None, :8, :1, None, None].expand(-1, -1, -1, -1, -1, 14, -1)
    y, block = link(grid, h, 0.1), MTCPDChannelEstimator(grid, (8,))
    right, *others = (nmse_db(block(y, no)[0].cpu(), h) for no in (0.1, None, 0.03, 1.0))
    assert max(others) < right + 0.3


def test_streams_with_unrelated_pilots_are_separated():
    mask = np.zeros((2, 1, 2, 192), bool)
    mask[:, :, 0] = True
    pattern = ofdm.PilotPattern(mask, randn(2, 1, 192).sgn())
    grid = ofdm.ResourceGrid(2, 192, 30e3, 2, pilot_pattern=pattern)
    config.seed = 0
    h = rearrange(uma(2, 192, 192 * 30e3)[:, :, 0], "tx m k -> 1 1 m tx 1 1 k").repeat_interleave(
        2, 5
    )
    assert nmse_db(MTCPDChannelEstimator(grid, (8, 8))(link(grid, h, 0.1), 0.1)[0], h) < -25


def test_unusable_pilots_and_arrays_are_refused():
    mask = np.zeros((2, 1, 2, 8), bool)
    mask[:, :, 0] = True
    shared = ofdm.PilotPattern(mask, np.ones((2, 1, 8), np.complex64))
    with pytest.raises(ValueError, match=r"share pilot positions.*not orthogonal"):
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


@pytest.mark.parametrize("rate", [0, 0.01])
def test_data_symbols_show_how_fast_the_channel_leaves_its_span(rate):
    """The channel changes by `rate` times unit noise per symbol."""
    h, change, lags = randn(2, 8, 2, 300), rate * randn(2, 8, 2, 300, seed=1), torch.arange(1.0, 12)
    moved = h[:, :, :, None] + lags[:, None] * change[:, :, :, None]
    y = (moved * randn(2, 1, 2, 11, 300, seed=2).sgn()).sum(2) + 0.05 * randn(2, 8, 11, 300, seed=3)
    seen = drift.drift(y, h, lags.double()) * drift._SEEN
    assert seen.tolist() == pytest.approx([2 * rate**2] * 2, rel=0.1, abs=1e-6)


def los_on_two_panels(count):
    """Sionna's array, and the channel `[B, 1, M, 1, 1, T, K]` of its CDL-D on `grid`."""
    array = channel.tr38901.PanelArray(
        3, 2, "dual", "cross", "38.901", 3.5e9, num_cols=2, panel_horizontal_spacing=1.7
    )
    ue = channel.tr38901.Antenna("single", "V", "omni", 3.5e9)
    turned = torch.tensor([0.5, 0.0, 0.0])
    cdl = channel.tr38901.CDL("D", 300e-9, 3.5e9, ue, array, "uplink", bs_orientation=turned)
    grid = ofdm.ResourceGrid(14, 72, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2])
    config.seed = 0
    return array, grid, channel.GenerateOFDMChannel(cdl, grid, normalize_channel=True)(count)


def test_directions_are_those_of_sionnas_own_model():
    """CDL-D's line of sight is at the azimuth 0 and the zenith angle 98.5 degrees (TR 38.901)."""
    array, _, h = los_on_two_panels(32)
    y = h[:, 0, :, 0, :, 0]
    y = y + 0.05 * randn(*y.shape).to(y)
    paths = mt.estimate(y, mt.AntennaArray(array.ant_pos, 3.5e9)).paths
    zenith = np.radians(98.5)
    expected = [np.sin(zenith) * np.cos(-0.5), np.sin(zenith) * np.sin(-0.5), np.cos(zenith)]
    # A cluster at the same delay scatters each link's direction around that.
    np.testing.assert_allclose(paths.direction[:, 0].mean(0).cpu(), expected, atol=0.02)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_block_warns_of_positions_in_the_wrong_order():
    array, grid, h = los_on_two_panels(4)
    y, positions = link(grid, h, 0.1), array.ant_pos.cpu().numpy()
    MTCPDChannelEstimator(grid, array)(y, 0.1)
    mixed = mt.AntennaArray(np.random.default_rng(0).permutation(positions), 3.5e9)
    with pytest.warns(UserWarning, match="check the order"):
        assert nmse_db(MTCPDChannelEstimator(grid, mixed)(y, 0.1)[0], h) < -20


def test_the_block_takes_sionnas_own_array():
    array, grid, h = los_on_two_panels(4)
    y = link(grid, h, 1.0)
    own, as_line = (MTCPDChannelEstimator(grid, x)(y, 1.0)[0] for x in (array, (24,)))
    assert nmse_db(own, h) < nmse_db(as_line, h) - 1
    single = channel.tr38901.AntennaArray(3, 4, "dual", "cross", "38.901", 3.5e9)
    by_sizes = MTCPDChannelEstimator(grid, (4, 3), "blocks")
    torch.testing.assert_close(MTCPDChannelEstimator(grid, single)(y, 1.0), by_sizes(y, 1.0))


def test_it_follows_new_pilots_and_converts_its_input():
    grids = [
        ofdm.ResourceGrid(4, 48, 30e3, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[1])
        for _ in range(3)
    ]
    sender, changed, loaded = (MTCPDChannelEstimator(grid, (8,)) for grid in grids)
    pattern = grids[0].pilot_pattern
    pattern.pilots = grids[1].pilot_pattern.pilots = randn(*pattern.pilots.shape).sgn()
    loaded.load_state_dict(sender.state_dict())
    y = link(grids[0], torch.ones(2, 1, 8, 1, 1, 4, 48, dtype=torch.complex64), 0.01)
    for block in (changed, loaded):
        assert (block(y, 0.01)[0] - 1).abs().square().mean() < 0.001
    converted = loaded.with_noise_cov(y.cdouble().cpu().numpy(), np.float64(0.01))
    torch.testing.assert_close(converted[:2], loaded(y, 0.01))
