"""The choices and limits of options. The commands need them before any heavy import."""

DEFAULT_RULES = {"auto": "noise", "steering": "noise", "mtcpd": "pcm", "cpd": "noise"}
METHODS = tuple(DEFAULT_RULES)
PAPER_METHODS = ("mtcpd", "cpd")
RULES = ("pcm", "pcm-stop", "noise")
PCM_THRESHOLD = 0.5
BACKENDS = ("auto", "torch", "numba", "triton")

PRESETS = {
    "quadriga": ("ue bs sc ...",),
    "sionna": ("batch rx bs tx ue symbol sc", "rx bs tx ue symbol sc", "rx ue tx bs symbol sc"),
    "sionna-downlink": ("batch rx ue tx bs symbol sc", "rx ue tx bs symbol sc"),
    "deepmimo": ("... ue bs sc", "user ue bs sc time"),
}
"""The axes of each tool's files, in every form that it writes."""

LIMITS = {
    "antennas": 8192,
    "ports": 1024,
    "terms": 4096,
    "wanted times": 65536,
    "realizations": 10_000_000,
}
"""The most that one call or run takes. They are far above real use, and catch a slip at once."""


def check_limit(kind: str, count: int, name: str, fix: str) -> None:
    """Refuse more than the `LIMITS` allow."""
    if count > LIMITS[kind]:
        raise ValueError(f"{name} has {count:,} {kind}, and the limit is {LIMITS[kind]:,}; {fix}")
