"""The numbers of the filter for clusters, and what its compiled form takes and returns."""

from __future__ import annotations

from typing import NamedTuple

from mtcpd_torch.kernels.pursuit import Array


class Shrinkage(NamedTuple):
    """The prior of the terms' gains. Energies are in noise variances."""

    shrink: bool
    """Whether weak terms are shrunk towards zero."""
    odds: float
    """The log odds that a term is real, per unit of energy above its threshold."""
    fitted_noise: float
    """The energy that a real term's frequencies take from the noise, beside one unit per gain."""
    unshrunk: float
    """A term that is not shrunk has this multiple of its energy as its prior variance."""
    spread_share: float
    """A derivative's prior variance is this share of its path's,"""
    spread_most: float
    """and at most this much, because the search would have made a term of anything stronger."""
    least: float
    """The least prior variance."""
    pooling: float
    """The observations that a derivative's own evidence needs to outweigh the sample's."""
    pooled_prior: float
    """The sample's update if it has no evidence."""
    plain: float
    """One more path is counted as missed, unless those found have so many thresholds of energy."""
    missed: float
    """The energy of paths too weak to find, relative to that of the paths near the threshold."""


class Clusters(NamedTuple):
    """The terms of B samples of one snapshot in white noise, on all subcarriers."""

    y: Array  # [B, N M, 2 K]: real and imaginary parts in turn
    places: Array  # [B, 3, R], with the delay in taps
    energy: Array  # [B, R], zero for padding
    thresholds: Array  # [B, R]
    products: Array  # [B, R, kinds or more, N], complex: the atoms' inner products with y
    level: Array  # [B]
    base: float  # the threshold of a term that is near no other
    band: Array  # [1, 4]: see `synthesis.channels`


class FilteredClusters(NamedTuple):
    """Their Wiener estimate."""

    channel: Array  # like y
    misfit: Array  # [B, K]: the energy of y - channel
    gains: Array  # [B, R, N], complex: of the waves
    variances: Array  # [B, kinds]: the posterior variances of each kind of atom, summed
    figures: Array  # [4, B]: the error per entry, the degrees of freedom, the energy and the rank
