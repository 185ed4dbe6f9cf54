"""Links of 3GPP TR 38.901, drawn by Sionna."""

from __future__ import annotations

import torch
from einops import rearrange
from torch import Tensor

from mtcpd_torch.evaluation.choices import SCENARIOS


def draw_links(
    count: int,
    seed: int,
    scenario: str = "uma",
    los: bool | None = False,
    array: tuple[int, int] = (8, 8),
    ue_antennas: int = 2,
    carrier_frequency: float = 3.6e9,
    speed: float | None = None,
    steps: int = 1,
    interval: float = 1.0,
) -> tuple[Tensor, Tensor]:
    """Uplinks of outdoor UEs in one sector: coefficients `[B, M, N, L]`, delays `[B, L]` in s.

    The base station has a single-polarised 38.901 panel, the UE co-polarised omni antennas.
    `los=None` leaves line of sight to the scenario's probability. UEs that move at `speed` m/s are
    drawn at `steps` times, `interval` s apart, which follow each other along M.
    """
    # Sionna reseeds torch, on import and with its own seed.
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        try:
            from sionna.phy import config
            from sionna.phy.channel import gen_single_sector_topology, tr38901
        except ImportError as error:
            raise ValueError(
                f"this data set needs Sionna 2 ({error}); install the 'sionna' extra "
                "(pip install sionna-no-rt), or choose dataset=sample"
            ) from error

        config.seed = seed
        where = {"precision": "single", "device": "cpu"}

        def panel(columns: int, rows: int, pattern: str) -> object:
            return tr38901.PanelArray(
                rows, columns, "single", "V", pattern, carrier_frequency, **where
            )

        model = getattr(tr38901, SCENARIOS[scenario])(
            carrier_frequency=carrier_frequency,
            ut_array=panel(ue_antennas, 1, "omni"),
            bs_array=panel(*array, "38.901"),
            direction="uplink",
            enable_pathloss=False,
            enable_shadow_fading=False,
            spec_version="16.1",
            **({} if scenario == "rma" else {"o2i_model": "low"}),
            **where,
        )
        motion = {} if speed is None else {"min_ut_velocity": speed, "max_ut_velocity": speed}
        topology = gen_single_sector_topology(
            count, 1, scenario, indoor_probability=0, **motion, **where
        )
        model.set_topology(*topology, los="random" if los is None else los)
        coeff, delay = model(steps, 1 / interval)
    coeff = rearrange(coeff, "b 1 m 1 n l t -> b (t m) n l")
    return coeff, rearrange(delay, "b 1 1 l -> b l").double()
