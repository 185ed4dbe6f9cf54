"""NMSE and coded block error rate on a Sionna link, beside Sionna's LS and LMMSE estimators.

UMa uplink at 3.5 GHz: 4 single-antenna users, a dual-polarised 4 x 2 panel, a 14 x 624 grid at
30 kHz with pilots on the 3rd and 12th symbols, rate-1/2 LDPC, and an LMMSE equaliser.
"""

import argparse
import math
from collections import defaultdict

import torch
from einops import rearrange
from sionna.phy import channel, config, mapping, mimo, ofdm
from sionna.phy.channel import tr38901
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from torch.overrides import TorchFunctionMode

from mtcpd_torch.integrations.sionna import MTCPDChannelEstimator

USERS, CARRIER, BATCH = 4, 3.5e9, 8


class SharedFilter(TorchFunctionMode):
    """Has Sionna's frequency filter built for one antenna, and applies it to all of them.

    The filter is the same for every antenna and slot. Sionna builds it for each, which takes
    2.8 GB per slot on this grid.
    """

    def __init__(self, stage):
        super().__init__()
        self.stage = stage

    def __call__(self, h_hat, err_var):
        self.h_hat = h_hat
        with self:
            filtered, variance = self.stage(h_hat[:1, :1, :1], err_var[:1, :1, :1])
        return filtered, variance.expand(filtered.shape)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function is torch.Tensor.matmul and args[1].shape[-1] == 1:
            return torch.einsum("ustij,brmustj->brmusti", args[0][0, 0, 0], self.h_hat)[..., None]
        return function(*args, **kwargs or {})


def lmmse_estimator(grid, covariances):
    estimator = ofdm.LMMSEChannelEstimator(grid, *covariances, order="t-f-s")
    time, frequency, space = estimator._filters
    vars(estimator)["_filters"] = [time, SharedFilter(frequency), space]
    return estimator


class Link:
    def __init__(self, speed, bits):
        self.speed = speed
        self.grid = ofdm.ResourceGrid(
            14, 624, 30e3, USERS, pilot_pattern="kronecker", pilot_ofdm_symbol_indices=[2, 11]
        )
        ue = tr38901.PanelArray(1, 1, "single", "V", "omni", CARRIER)
        panel = tr38901.PanelArray(2, 4, "dual", "cross", "38.901", CARRIER)
        self.model = tr38901.UMa(
            CARRIER, "low", ue, panel, "uplink", enable_pathloss=False, enable_shadow_fading=False
        )
        self.responses = channel.GenerateOFDMChannel(self.model, self.grid, normalize_channel=True)
        coded = int(self.grid.num_data_symbols) * bits
        self.blocks = bits // 2  # code words per user and slot
        self.encoder = LDPC5GEncoder(coded // self.blocks // 2, coded // self.blocks)
        self.decoder = LDPC5GDecoder(self.encoder, num_iter=12)
        self.mapper = mapping.Mapper("qam", bits)
        self.demapper = mapping.Demapper("app", "qam", bits)
        streams = mimo.StreamManagement([[1] * USERS], 1)
        self.equalizer = ofdm.LMMSEEqualizer(self.grid, streams)

    def draw(self):
        """Channels [batch, rx, rx_ant, tx, tx_ant, symbol, subcarrier] of a new drop."""
        speeds = {"min_ut_velocity": self.speed, "max_ut_velocity": self.speed}
        self.model.set_topology(*channel.gen_single_sector_topology(BATCH, USERS, "uma", **speeds))
        return self.responses(BATCH)

    def covariances(self, drops):
        """Over time, frequency and space, from noise-free drops that the test does not use."""
        totals = defaultdict(int)
        for _ in range(drops):
            h = self.draw()
            for axis in "tks":
                others = " ".join(other for other in "tks" if other != axis)
                rows = rearrange(h, f"b 1 s u 1 t k -> {axis} (b u {others})")
                totals[axis] += rows @ rows.mH / rows.shape[1] / drops
        return totals.values()

    def send(self, h, no):
        bits = mapping.BinarySource()([BATCH, USERS, 1, self.blocks, self.encoder.k])
        x = ofdm.ResourceGridMapper(self.grid)(self.mapper(self.encoder(bits).flatten(-2)))
        return bits, channel.ApplyOFDMChannel()(x, h, no)

    def block_error_rate(self, bits, y, h_hat, err_var, no):
        llr = self.demapper(*self.equalizer(y, h_hat, err_var, no))
        decoded = self.decoder(llr.unflatten(-1, (self.blocks, -1)))
        return float((decoded != bits).any(-1).float().mean())


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--snr-db", type=float, nargs="+", default=[-10, -7.5, -5, 0, 10, 20])
    parser.add_argument("--drops", type=int, default=4, help=f"of {BATCH} slots each")
    parser.add_argument("--training-drops", type=int, default=20)
    parser.add_argument("--speed", type=float, default=3.0, help="of the users, in m/s")
    parser.add_argument("--bits", type=int, default=2, choices=(2, 4, 6), help="per symbol")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    config.seed = args.seed

    link = Link(args.speed, args.bits)
    estimators = {
        "LS": ofdm.LSChannelEstimator(link.grid, "lin"),
        "LMMSE": lmmse_estimator(link.grid, link.covariances(args.training_drops)),
        "MTCPD": MTCPDChannelEstimator(link.grid, array=(4, 2), polarization="blocks"),
    }
    drops = [link.draw() for _ in range(args.drops)]
    print("| SNR dB | estimator | NMSE dB | err_var dB | BLER |\n| --- | --- | --- | --- | --- |")
    for snr_db in args.snr_db:
        no = torch.tensor(10 ** (-snr_db / 10), device=config.device)
        totals = defaultdict(lambda: torch.zeros(3, dtype=torch.float64))
        for h in drops:
            bits, y = link.send(h, no)
            for name, estimator in estimators.items():
                h_hat, err_var = estimator(y, no)
                error = (h_hat - h).abs().square().mean()
                rate = link.block_error_rate(bits, y, h_hat, err_var, no)
                totals[name] += torch.tensor([error, err_var.mean(), rate]) / len(drops)
        for name, (error, variance, rate) in totals.items():
            decibels = " | ".join(f"{10 * math.log10(value):.1f}" for value in (error, variance))
            print(f"| {snr_db:g} | {name} | {decibels} | {rate:.3f} |", flush=True)


if __name__ == "__main__":
    main()
