"""`auto` against an LMMSE filter that has the ensemble's covariance, on few resource blocks.

The pilots are a comb of 2 at 30 kHz, and the noise level is given. Each figure is our NMSE minus
that filter's, in dB. TDL-C is Gaussian with one fixed covariance, so there the filter is optimal.
"""

import argparse

import numpy as np
import scenes

import mtcpd_torch as mt

# 3GPP TR 38.901, Table 7.7.2-3: delays over the delay spread, and powers in dB.
TDL_DELAYS = "0 .2099 .2219 .2329 .2176 .6366 .6448 .656 .6584 .7935 .8213 .9336 1.2285 1.3083 "
TDL_DELAYS += "2.1704 2.7105 4.2589 4.6003 5.4902 5.6077 6.3065 6.6374 7.0427 8.6523"
TDL_POWERS = "-4.4 -1.2 -3.5 -5.2 -2.5 0 -2.2 -3.9 -7.4 -7.1 -10.7 -11.1 -5.1 -6.8 -8.7 -13.2 "
TDL_POWERS += "-13.9 -13.9 -15.8 -17.1 -16 -15.7 -21.6 -22.8"


def ensemble(kind, antennas, k, count, random):
    if kind == "UMa":  # every row of the shipped panels, at both UE antennas
        panels = scenes.uma(random, 64, (8, 8), 2, k).reshape(64, 8, 8, 2, -1)
        rows = panels.transpose(0, 2, 3, 1, 4).reshape(-1, antennas, 1, len(k))
        return scenes.unit(random.permutation(rows)[:count])
    delays, powers = (np.array(text.split(), float) for text in (TDL_DELAYS, TDL_POWERS))
    amplitudes = 10 ** (powers / 20) / np.sqrt(np.sum(10 ** (powers / 10)))
    gains = scenes.gaussian(random, count, antennas, 1, len(delays)) * amplitudes
    return gains @ np.exp(-2j * np.pi * 300e-9 * 30e3 * delays[:, None] * k)


def lmmse(training, y, pilots, noise_var):
    """The Wiener filter for the product of the covariances over the antennas and subcarriers."""
    rows = training.reshape(-1, y.shape[-1])
    columns = np.moveaxis(training, 1, 0).reshape(y.shape[1], -1)
    band = rows.T @ rows.conj() / len(rows)
    powers, beams = np.linalg.eigh(columns @ columns.conj().T / columns.shape[1])
    systems = powers[:, None, None] * band[pilots][:, pilots] + noise_var * np.eye(pilots.sum())
    filters = powers[:, None, None] * band[:, pilots] @ np.linalg.inv(systems)
    seen = np.einsum("mi,bmnp->binp", beams.conj(), y[..., pilots])
    return np.einsum("mi,ikp,binp->bmnk", beams, filters, seen, optimize=True)


def gaps(kind, antennas, subcarriers, snrs_db, count):
    random, k = np.random.default_rng(0), np.arange(subcarriers)
    training = ensemble(kind, antennas, k, 4096, random)
    for snr_db in snrs_db:
        s = scenes.Scene(random, training[:count], (antennas,), snr_db, k % 2 == 0)
        ours = mt.estimate(s.y, s.array, noise_var=s.deviation**2, pilots=s.pilots).channel
        theirs = lmmse(training, s.y, s.pilots, s.deviation**2)
        yield scenes.db(s.errors(ours).mean() / s.errors(theirs).mean())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--links", type=int, default=256, help="a quarter as many on 24 blocks")
    links, snrs_db = parser.parse_args().links, (-5, 0, 5, 10, 20)
    print("| channel | antennas | blocks |", " | ".join(f"{snr} dB" for snr in snrs_db), "|")
    print("|" + " --- |" * 8)
    for kind in ("UMa", "TDL-C"):
        for antennas, blocks in ((1, 4), (4, 4), (1, 24), (4, 24)):
            found = gaps(kind, antennas, 12 * blocks, snrs_db, links // (1 if blocks == 4 else 4))
            print(
                f"| {kind} | {antennas} | {blocks} |",
                " | ".join(f"{gap:+.1f}" for gap in found),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    main()
