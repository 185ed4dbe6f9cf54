"""Train a small network, evaluate it beside `auto`, and then put `auto` in front of it.

    python examples/own_network.py                  # plane waves
    python examples/own_network.py dataset=uma      # needs the extra "sionna"

Further arguments are those of mtcpd-eval.
"""

import argparse

import torch
from torch import nn

import mtcpd_torch as mt

ARRAY = (4, 4)
DATA = ["dataset=synthetic", "dataset.array=4x4", "dataset.subcarriers=64", "snr_db=-10:5:10"]


class Network(nn.Module):
    """A gain for each beam and delay, from the power around it relative to the noise."""

    def __init__(self, width=16):
        super().__init__()
        around = {"kernel_size": 3, "padding": 1, "padding_mode": "circular"}
        self.gain = nn.Sequential(
            nn.Conv3d(1, width, **around), nn.ReLU(), nn.Conv3d(width, 1, **around), nn.Sigmoid()
        )

    def forward(self, y, noise_var):
        """`y[B, M, N, K]` and `noise_var[B]` in, the channel `[B, M, N, K]` out."""
        spectrum = torch.fft.fftn(y.unflatten(1, ARRAY), dim=(1, 2, 4), norm="ortho")
        snr = spectrum.abs().square().mean(3) / noise_var[:, None, None, None]
        gain = self.gain(snr.log1p()[:, None])[:, 0, :, :, None]
        return torch.fft.ifftn(gain * spectrum, dim=(1, 2, 4), norm="ortho").flatten(1, 2)


class BehindAuto(nn.Module):
    """`auto` as a first layer. The network adds what it finds in the residual."""

    def __init__(self):
        super().__init__()
        self.auto, self.network = mt.ChannelEstimator(ARRAY), Network()
        nn.init.constant_(self.network.gain[-2].bias, -4.0)  # it starts out as `auto` alone

    def forward(self, y, noise_var):
        first = self.auto(y, noise_var)
        return first + self.network(y - first, noise_var)


def train(model, links, steps):
    """Minimise the NMSE in dB, at SNRs from -10 to 10 dB."""
    optimizer = torch.optim.Adam(model.parameters(), 1e-2)
    for _ in range(steps):
        h = links[torch.randint(len(links), (16,))]
        noise_var = 10 ** torch.empty(len(h)).uniform_(-1, 1) / h[0].numel()
        y = h + noise_var.sqrt()[:, None, None, None] * torch.randn_like(h)
        loss = (model(y, noise_var) - h).abs().square().sum((1, 2, 3)).log10().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return model


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    args, overrides = parser.parse_known_args(argv)
    torch.manual_seed(0)
    # Another seed gives other links than those of the evaluation.
    links = mt.links([*DATA, "dataset.realizations=512", *overrides, "seed=1"])
    models = {"network": Network(), "auto+network": BehindAuto()}
    trained = {name: train(model, links, args.steps) for name, model in models.items()}
    rows = mt.evaluate([*DATA, "estimators=[dft,auto]", *overrides], custom=trained)
    for row in rows:
        print(f"{row['estimator']:<14}{row['snr_db']:>5g} dB: NMSE {row['nmse_db']:6.1f} dB")
    return rows


if __name__ == "__main__":
    main()
