"""A run in words, for a reader who did not start it. All of it follows from the manifest."""

from __future__ import annotations

from typing import Any

from mtcpd_torch.evaluation.choices import SCENARIOS

_LINKS = {
    "sample": "the 3GPP UMa NLOS links that ship with the package",
    "synthetic": "random plane waves",
    "paths": "a file of paths",
    "file": "a file of channels",
}
_STILL = {
    "perfect": "The true channel.",
    "none": "The noisy input as it is.",
    "auto": "The library's default. It finds the paths and the noise in each link, and is told "
    "neither.",
    "steering": "The search of auto with bare plane waves, and none of its other models.",
    "dft": "Keeps the angle-delay bins that stand above the noise, whose level it is told.",
    "lmmse": "A Wiener filter with covariances learnt from other noise-free links. It is told the "
    "noise level.",
    "genie": "A Wiener filter that is told each link's true delays, path powers and array "
    "covariance. It is a strong oracle but no bound, so auto can pass it.",
}
_METHODS = {
    "mtcpd": "The paper's mode-tensorized CP decomposition",
    "cpd": "The plain CP decomposition",
}
_RULES = {
    "avg": "at the one rank per SNR that is best against the true channels, so an oracle",
    "pcm": "with the terms that pass the paper's test of phase coherence",
    "pcm-stop": "with the terms up to the first that fails the test of phase coherence",
    "noise": "with the terms that stand above the noise",
}
_MOVING = {
    "perfect": "The true channel at the time of precoding.",
    "stale": "The true channel at the last sounding.",
    "single": "The default estimator on the last sounding alone.",
    "joint": "The default estimator on all soundings, with its estimate at the last one.",
    "predict": "The default estimator on all soundings, with its prediction.",
    "track": "A tracker that takes the soundings one by one, with its prediction. Its time is "
    "that of one step.",
    "wiener": "The default estimator on each sounding, and then a Wiener prediction that is told "
    "the speed.",
}
_SHARED = {
    "perfect": "The true channels at the sounding. They too are one period old when used.",
    "alone": "The library's receiver, if each user had the symbol to itself.",
    "auto": "The library's receiver. It is told only the pilots.",
    "track": "The library's receiver with a tracker for each user, over all periods. Its time is "
    "that of one period.",
    "dft": "The usual receiver, which keeps the delays in the window of each port's cyclic shift.",
    "mtcpd-pcm": "The paper's mode-tensorized CP decomposition behind that delay window.",
    "lmmse": "A Wiener filter over frequency for all users together. It is told their powers, the "
    "noise level, and the mean delay profile of other links.",
}


def _links(settings: dict[str, Any]) -> str:
    name, model = settings["dataset.name"], SCENARIOS.get(settings.get("dataset.scenario", ""))
    sight = {True: " LOS", False: " NLOS", None: ""}[settings.get("dataset.los")]
    links = f"the 3GPP {model}{sight} model" if model else _LINKS.get(name, f"the data set {name}")
    sizes = [f"{' x '.join(map(str, settings['dataset.array']))} antennas"]
    if subcarriers := settings.get("dataset.subcarriers"):
        sizes.append(f"{subcarriers} subcarriers")
    if bandwidth := settings.get("dataset.bandwidth"):
        sizes[-1] += f" over {bandwidth / 1e6:g} MHz"
    return f"{links}, with {' and '.join(sizes)}"


def scenario(manifest: dict[str, Any]) -> str:
    """What the estimators were given, and what they were judged by."""
    settings, sweep = manifest["identity"], manifest["sweep"]
    count, snrs = sweep["realizations"], sweep["snr_db"]
    snr = f"{snrs[0]:g} to {snrs[-1]:g} dB" if len(snrs) > 1 else f"{snrs[0]:g} dB"
    if "sounding.comb" in settings:
        own = {key.removeprefix("sounding."): value for key, value in settings.items()}
        return (
            f"Each estimator saw the same {count} drops of users who share a sounding symbol on a "
            f"comb of {own['comb']}, up to {own['shifts']} on the same subcarriers. Their links "
            f"are from {_links(settings)}. Each user is up to {own['near_far_db']:g} dB above an "
            f"SNR of {snr}, is up to {1e6 * own['timing_error']:g} \N{MICRO SIGN}s early or late, "
            f"and moves at {own['speed_kmh']:g} km/h. The rate is that of regularised zero forcing "
            f"{1e3 * own['period']:g} ms after the last of {own['periods']} sounding(s)."
        )
    text = (
        f"Each estimator saw the same {count} links from {_links(settings)}, in the same noise at "
        f"an SNR of {snr}."
    )
    if interval := settings.get("mobility.interval"):
        text += (
            f" The links move and are sounded every {1e3 * interval:g} ms, and each estimate is "
            "judged one interval after the last sounding."
        )
    changes = [f"{k}={v}" for k, v in settings.items() if k.startswith(("impairment.", "array."))]
    return f"{text} Further settings are {', '.join(changes)}." if changes else text


def estimators(manifest: dict[str, Any]) -> dict[str, str]:
    """A definition of each, by name."""
    settings, result = manifest["identity"], {}
    known = _MOVING if "mobility.interval" in settings else _STILL
    known = _SHARED if "sounding.comb" in settings else known
    for stored in manifest["sweep"]["estimators"]:
        name = stored.partition("@")[0]
        method, _, rule = name.partition("-")
        if stored in manifest.get("fingerprints", {}):
            result[name] = "An estimator that was supplied for this run."
        elif name in known:
            result[name] = known[name]
        else:
            result[name] = f"{_METHODS[method]}, {_RULES.get(rule, f'with {rule} term(s)')}."
    return result
