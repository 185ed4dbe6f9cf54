"""The narrow-band task of Fesl et al., rebuilt from its description, beside their network.

A sample is one matrix of 64 receive by 16 transmit antennas, both lines at half a wavelength. It is
Gaussian, and its covariance is the Kronecker product of the two ends'. Each end has three clusters
with the same random powers, and with a Laplacian density around a uniform angle.
"""

import argparse

import numpy as np
from measuring import with_interval
from scenes import gaussian
from scipy.linalg import toeplitz

import mtcpd_torch as mt

ENDS = ((64, 2.0), (16, 35.0))  # the antennas, and the clusters' standard deviation in degrees
PUBLISHED = {-10: -1.37, 0: -8.00, 10: -15.75, 20: -24.20}
ANGLES = np.linspace(-180, 180, 7200, endpoint=False)


def modes(random, powers, antennas, deviation):
    """The eigenvalues and eigenvectors of one end's covariance."""
    offsets = (ANGLES - random.uniform(-90, 90, (len(powers), 1)) + 180) % 360 - 180
    density = powers @ np.exp(-(2**0.5) * abs(offsets) / deviation)
    steering = np.exp(1j * np.pi * np.outer(np.arange(antennas), np.sin(np.radians(ANGLES))))
    values, vectors = np.linalg.eigh(toeplitz(steering @ density / density.sum()))
    return values.clip(0), vectors


def sample(random):
    """A channel `[64, 16]`, and the variances of its independent parts."""
    powers = random.random(3)
    (a, left), (b, right) = (modes(random, powers, *end) for end in ENDS)
    variances = np.outer(a, b)
    return left @ (variances**0.5 * gaussian(random, *variances.shape)) @ right.T, variances


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    random = np.random.default_rng(args.seed)
    h, variances = map(np.stack, zip(*(sample(random) for _ in range(args.samples)), strict=True))
    energies = np.sum(abs(h) ** 2, (1, 2))
    print("| SNR dB | published | `auto` as `[64, 16, 1]` | as `[64, 1, 16]` | the bound |")
    print("|" + " --- |" * 5)
    for snr_db, published in PUBLISHED.items():
        noise = 10 ** (-snr_db / 10)
        y = (h + noise**0.5 * gaussian(random, *h.shape)).astype(np.complex64)
        found = (mt.estimate(np.expand_dims(y, a), (64,), noise_var=noise).channel for a in (3, 2))
        errors = [np.sum(abs(x.reshape(h.shape) - h) ** 2, (1, 2)) for x in found]
        errors.append(np.sum(variances * noise / (variances + noise), (1, 2)))
        cells = (with_interval(random, own, energies, 2) for own in errors)
        print(f"| {snr_db} | {published:.2f} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
