"""The Sionna block beside Sionna's own estimator, on 5G uplinks and other standard links.

The first table runs every form of DMRS through `PUSCHReceiver`, on CDL channels with 16 antennas.
The second has links whose timing, frequency or grid is not ideal.
"""

import argparse
import math
from dataclasses import dataclass, replace

import torch
from sionna.phy import channel, config, mapping, mimo, nr, ofdm
from sionna.phy.channel import tr38901

from mtcpd_torch.integrations.sionna import MTCPDChannelEstimator

CARRIER, ARRAY = 3.5e9, (4, 2)


def db(value):
    return 10 * math.log10(value)


def cdl(model, ports, spread, speed):
    """An uplink to a dual-polarised panel of 4 columns and 2 rows."""
    panel = tr38901.PanelArray(ARRAY[1], ARRAY[0], "dual", "cross", "38.901", CARRIER)
    kind = ("dual", "cross") if ports > 1 else ("single", "V")
    ue = tr38901.PanelArray(1, max(ports // 2, 1), *kind, "omni", CARRIER)
    return tr38901.CDL(model, spread, CARRIER, ue, panel, "uplink", min_speed=speed)


def precoded(h, width):
    """`h` behind a random unitary precoder for each user and each `width` subcarriers."""
    count, _, _, users, ports, _, size = h.shape
    shape = (count, users, math.ceil(size / width), ports, ports)
    draws = torch.randn(shape, dtype=h.dtype, device=h.device, generator=config.torch_rng())
    precoders = torch.linalg.qr(draws).Q * draws[..., :1, :1].sgn()
    return torch.einsum("brmuatk,bukal->brmultk", h, precoders[:, :, torch.arange(size) // width])


@dataclass(frozen=True)
class Uplink:
    """`users` lists each user's DMRS ports."""

    users: tuple = ((0, 1),)
    dmrs_type: int = 1
    length: int = 1
    additional: int = 1
    blocks: int = 16
    codebook: bool = False
    weaker_db: float = 0.0  # each user against the one before
    speed: float = 3.0
    offset_hz: float = 0.0
    in_time: bool = False
    bundle: int = 0  # the resource blocks that share a precoder, or 0 for all

    def transmitter(self):
        configs = []
        for ports in self.users:
            one = nr.PUSCHConfig()
            one.carrier.subcarrier_spacing, one.carrier.n_size_grid = 30, self.blocks
            one.num_antenna_ports, one.num_layers = len(ports) * (1 + self.codebook), len(ports)
            if self.codebook:
                one.precoding, one.tpmi = "codebook", 2
            one.dmrs.config_type, one.dmrs.length = self.dmrs_type, self.length
            one.dmrs.additional_position = self.additional
            one.dmrs.num_cdm_groups_without_data = 1 + self.dmrs_type
            one.dmrs.dmrs_port_set = list(ports)
            configs.append(one)
        return nr.PUSCHTransmitter(configs, output_domain="time" if self.in_time else "freq")

    def channels(self, grid, count, ports):
        """Each user's responses, or its taps if `in_time`, side by side."""
        parts = []
        for user in range(len(self.users)):
            model = cdl("BCA"[user % 3], ports, (300e-9, 100e-9, 200e-9)[user % 3], self.speed)
            if self.in_time:
                reach = channel.time_lag_discrete_time_channel(grid.bandwidth)
                draw = channel.GenerateTimeChannel(
                    model, grid.bandwidth, grid.num_time_samples, *reach, True
                )
            else:
                draw = channel.GenerateOFDMChannel(model, grid, normalize_channel=True)
            parts.append(draw(count) * 10 ** (-self.weaker_db * user / 20))
        return torch.cat(parts, 3)

    def run(self, snr_db, count):
        """The NMSE, `err_var` and block error rate of Sionna's estimator and of ours."""
        transmitter, no = self.transmitter(), 10 ** (-snr_db / 10)
        grid, (x, bits) = transmitter.resource_grid, transmitter(count)
        h, settings = self.channels(grid, count, x.shape[2]), {}
        if self.in_time:
            first, last = channel.time_lag_discrete_time_channel(grid.bandwidth)
            y = channel.ApplyTimeChannel(grid.num_time_samples, last - first + 1)(x, h, no)
            h = channel.time_to_ofdm_channel(h, grid, first)
            settings = {"input_domain": "time", "l_min": first}
        else:
            turns = self.offset_hz * grid.ofdm_symbol_duration * torch.arange(14, device=h.device)
            h = h * torch.exp(2j * math.pi * turns)[:, None]
            h = precoded(h, 12 * self.bundle) if self.bundle else h
            y = channel.ApplyOFDMChannel()(x, h, no)
        if self.codebook:
            h = torch.einsum("brmuatk,ual->brmultk", h, transmitter._precoder._w)

        streams = mimo.StreamManagement([[1] * len(self.users)], len(self.users[0]))
        ours = MTCPDChannelEstimator(grid, ARRAY, "blocks")
        results = []
        for estimator in (None, ours):
            receiver = nr.PUSCHReceiver(
                transmitter, estimator, stream_management=streams, **settings
            )
            seen = []
            receiver._channel_estimator.register_forward_hook(
                lambda *io, seen=seen: seen.append(io[2])
            )
            errors = (receiver(y, no) != bits).any(-1).float().mean()
            results.append((*score(*seen[0], h), float(errors)))
        return results


def score(h_hat, err_var, h):
    """The NMSE and the claimed NMSE in dB."""
    power = h.abs().square().mean()
    return db((h_hat - h).abs().square().mean() / power), db(err_var.mean() / power)


def tutorial_grid(snr_db, count):
    """The grid of Sionna's CDL tutorial: 76 carriers with guards and a DC null, and 4 streams."""
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [2, 11]}
    grid = ofdm.ResourceGrid(14, 76, 15e3, 1, 4, 6, [5, 6], True, **pilots)
    h = channel.GenerateOFDMChannel(cdl("B", 4, 300e-9, 1.0), grid, normalize_channel=True)(count)
    x = ofdm.ResourceGridMapper(grid)(
        mapping.QAMSource(2)([count, 1, 4, int(grid.num_data_symbols)])
    )
    no = 10 ** (-snr_db / 10)
    y, h = channel.ApplyOFDMChannel()(x, h, no), h[..., grid.effective_subcarrier_ind]
    estimators = ofdm.LSChannelEstimator(grid, "lin"), MTCPDChannelEstimator(grid, ARRAY, "blocks")
    return [(*score(*estimator(y, no), h), math.nan) for estimator in estimators]


def singles(count):
    return tuple((port,) for port in range(count))


FORMS = {
    "type 1, 2 layers": Uplink(),
    "type 1, 2 layers, no additional position": Uplink(additional=0),
    "type 1, 4 layers, 2 additional positions": Uplink(((0, 1, 2, 3),), additional=2),
    "type 1, 2 users 10 dB apart, 3 additional positions": Uplink(
        singles(2), additional=3, weaker_db=10
    ),
    "type 1, 2 layers on 4 ports by codebook": Uplink(codebook=True),
    "type 1, double, 8 ports": Uplink(((0, 1), (2, 3), (4, 5), (6, 7)), length=2),
    "type 1, double, 2 users, no additional position": Uplink(((0,), (4,)), length=2, additional=0),
    "type 2, 3 users": Uplink(((0,), (2,), (4,)), 2),
    "type 2, 6 ports, 2 additional positions": Uplink(((0, 1), (2, 3), (4, 5)), 2, additional=2),
    "type 2, double, 12 ports": Uplink(tuple((p, p + 1) for p in range(0, 12, 2)), 2, 2),
    "type 2, 2 layers, 4 resource blocks": Uplink(dmrs_type=2, blocks=4),
}
ROUGH = {
    "through `TimeChannel`": Uplink(in_time=True),
    "a frequency offset of 300 Hz": Uplink(offset_hz=300),
    "the same on 8 ports of double symbols": replace(
        FORMS["type 1, double, 8 ports"], offset_hz=300
    ),
    "30 m/s": Uplink(speed=30, additional=2),
}


def row(name, snr_db, results):
    (theirs, _, their_errors), (ours, claimed, our_errors) = results
    cells = f"{theirs:.1f} | {ours:.1f} | {claimed:.1f} | {their_errors:.2f} | {our_errors:.2f}"
    print(f"| {name} | {snr_db} | {cells.replace('nan', '-')} |", flush=True)


def allocations(slots):
    """The least lead over Sionna among all forms, for each size of allocation and of bundle."""
    print("\n| blocks | bundle | least lead at 5 dB | at 25 dB | `err_var` most too low |")
    print("|" + " --- |" * 5)
    for blocks, bundle in ((1, 0), (2, 0), (4, 0), (4, 2), (16, 0), (16, 2), (16, 4)):
        forms = {replace(uplink, blocks=blocks, bundle=bundle) for uplink in FORMS.values()}
        runs = [
            [uplink.run(snr_db, slots) for uplink in sorted(forms, key=repr)] for snr_db in (5, 25)
        ]
        leads = [min(theirs[0] - ours[0] for theirs, ours in each) for each in runs]
        low = max(ours[0] - ours[1] for each in runs for _, ours in each)
        print(
            f"| {blocks} | {bundle or '-'} | {leads[0]:.1f} | {leads[1]:.1f} | {low:.1f} |",
            flush=True,
        )


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--slots", type=int, default=8)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    config.seed = args.seed
    print("| link | SNR dB | Sionna | ours | `err_var` | block errors: Sionna | ours |")
    print("|" + " --- |" * 7)
    for name, uplink in FORMS.items():
        for snr_db in (5, 25):
            row(name, snr_db, uplink.run(snr_db, args.slots))
    for name, uplink in ROUGH.items():
        row(name, 25, uplink.run(25, args.slots))
    row("the CDL tutorial's grid", 30, tutorial_grid(30, args.slots))
    allocations(args.slots)


if __name__ == "__main__":
    main()
