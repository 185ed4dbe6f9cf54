"""The choices that options take. The commands need them before they import anything heavy."""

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
