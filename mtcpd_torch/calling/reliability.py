"""What the caller is told of unreliable samples."""

from __future__ import annotations

import warnings
from collections import Counter

from torch import Tensor

from mtcpd_torch.auto.causes import TOO_CLOSE

CAUSES = (
    "",
    "too few entries are free of the channel to show the noise; give noise_var",
    "the noise is coloured in delay or absent, and cannot be told from the channel; "
    "give the measured subcarriers as pilots, or noise_var",
    "the residual is no noise, so the model does not fit; check the array and delay_range, "
    "or use method 'auto'",
    "everything looks like interference; divide the pilot symbols out, or give noise_cov",
    "too few chains tell the directions apart; stack those of several combiners as one",
    "the numbers overflowed; check the scale of noise_var, noise_cov and times",
    "a path may be another user's, as the cyclic shifts are too close for this channel; leave more "
    "shifts between the users, or give trackers that know their paths",
)
"""Why a sample is unreliable, with the option that helps. The first stands for a reliable one."""


def count_causes(cause: Tensor) -> Counter[str]:
    """The number of unreliable samples by cause, from their indices `[B]` into `CAUSES`."""
    return Counter(CAUSES[index] for index in cause.tolist() if index)


def warn_unreliable(causes: Counter[str], stacklevel: int = 3) -> None:
    """One warning for all unreliable samples, if there are any."""
    if causes:
        reasons = ". ".join(f"In {count}, {cause}" for cause, count in causes.items())
        kept = "" if CAUSES[TOO_CLOSE] in causes else ", and were not denoised"
        message = f"{causes.total()} sample(s) are unreliable{kept}. {reasons}"
        warnings.warn(message, stacklevel=stacklevel)
