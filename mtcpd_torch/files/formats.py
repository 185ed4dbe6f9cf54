"""The formats that are read, and the way out for those that are not."""

from __future__ import annotations

from pathlib import Path

FORMATS = {
    ".npy": "npy",
    ".npz": "npz",
    ".mat": "mat",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
    ".hdf": "hdf5",
    ".pt": "pt",
    ".pth": "pt",
}

_TABLE = "for complex text, use np.save('H.npy', np.loadtxt(FILE, complex, delimiter=','))"
_RAW = (
    "for raw float32 I/Q, use np.save('H.npy', np.fromfile(FILE, np.complex64).reshape(-1, M, K))"
)
_WIFI = "read a Wi-Fi log with the package csiread or CSIKit, and store its CSI with np.save"
_CONVERSIONS = {
    **dict.fromkeys((".csv", ".tsv", ".txt"), f"{_TABLE}; {_WIFI}"),
    **dict.fromkeys((".bin", ".raw", ".iq", ".cf32", ".fc32", ".cfile", ".sigmf-data"), _RAW),
    **dict.fromkeys((".pcap", ".pcapng", ".csi", ".log"), _WIFI),
    ".dat": f"{_WIFI}; {_RAW}",
}


def format_of(path: Path) -> str:
    """The format that a file's suffix names."""
    if path.suffix.lower() not in FORMATS:
        raise ValueError(f"{path} has no known suffix; use one of {', '.join(FORMATS)}")
    return FORMATS[path.suffix.lower()]


def refuse_foreign(path: Path, head: bytes) -> None:
    """Name the conversion for a file in a format that is not read; `head` is its first bytes."""
    if head.startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
        raise ValueError(
            f"{path} is in Octave's own format; load it there and run: save -v7 {path.stem}.mat"
        )
    if path.suffix.lower() in _CONVERSIONS:
        raise ValueError(
            f"{path} is in a format that is not read; {_CONVERSIONS[path.suffix.lower()]}"
        )
