"""Draw the shipped data set `sample` again: `python -m mtcpd_torch.cli.make_sample [FILE]`."""

from __future__ import annotations

import sys

import numpy as np
from einops import rearrange

from mtcpd_torch.evaluation.sources import SAMPLE
from mtcpd_torch.evaluation.tr38901 import draw_links

if __name__ == "__main__":
    coeff, delay = draw_links(count=64, seed=38901)
    np.savez_compressed(
        sys.argv[1] if len(sys.argv) > 1 else SAMPLE,
        coeff=rearrange(coeff.numpy(), "b m n l -> n m l b"),
        delay=delay.numpy().T,
    )
