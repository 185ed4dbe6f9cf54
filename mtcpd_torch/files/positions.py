"""An array from a file: a saved `AntennaArray`, or positions as people save them."""

from __future__ import annotations

import csv
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from mtcpd_torch.arrays import LIGHT, AntennaArray
from mtcpd_torch.files.text import read_text

_LARGEST_BYTES = 2**24
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average):?", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|#+[,;\t])|%|//|```|sep=)")
"""A spreadsheet's error, such as #VALUE!, is none."""

_METRES = {"mm": 1e-3, "millimet": 1e-3, "cm": 1e-2, "centimet": 1e-2, "in": 0.0254, "inch": 0.0254}
_WAVELENGTHS = ("lambda", "\N{GREEK SMALL LETTER LAMDA}", "wavelength", "wl")
_LAYOUT = "give x, y and z in metres, with one antenna per line"


def _fields(line: str, separator: str | None) -> list[str]:
    if separator is None:  # a unit in brackets belongs to the name before it
        return [field.strip("\"'") for field in re.split(r"\s+(?![\s(\[])", line.strip())]
    fields = [field.strip() for field in next(csv.reader([line], delimiter=separator))]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _separator(line: str) -> str | None:
    """That of a line of numbers, or None for spaces. Beside another, a comma is a decimal one."""
    for separator in ";\t|":
        if separator in line.strip():
            return separator
    words = line.split()
    spaced = len(words) > 1 and not any(word[0] == "," or word[-1] == "," for word in words)
    return "," if "," in line and not spaced else None


def _axis(name: str) -> int | None:
    found = set(re.findall(r"(?:^|[^a-z]|pos)([xyz])(?:$|[^a-z]|pos|[mc]?m$)", name.lower()))
    return "xyz".index(found.pop()) if len(found) == 1 else None


def _unit(name: str, wavelength: float) -> float:
    """The metres in the unit that a column's name gives."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?i)^[xyz](?=[mc]m$)", "", name).lower())
    if any(word.startswith(_WAVELENGTHS) for word in words):
        return wavelength / 2 if "half" in words else wavelength
    units = [re.sub("(re|er|e)s?$", "", word) for word in words]
    known = [_METRES[u] for u in units if u in _METRES and (u != "in" or u == units[-1])]
    bracketed = re.search(r"[(\[]\s*(?:in\s+)?(.*?)\s*[)\]]", name.lower())
    if bracketed and not known and not re.fullmatch("m|met(re|er)s?", bracketed[1]):
        raise ValueError(f"the unit of the column {name!r} is unknown; use m, cm, mm or lambda")
    return known[0] if known else 1.0


def _counts(column: list[str]) -> bool:
    """Whether a column holds the antennas' numbers."""
    counted = ([str(first + i) for i in range(len(column))] for first in (0, 1))
    return any([re.sub(r"[.,]0*$", "", field) for field in column] == x for x in counted)


def _columns(header: list[str] | None, rows: list[list[str]]) -> dict[int, int]:
    """The column of each axis."""
    width = len(rows[0])
    if header is not None:
        named = [(axis, i) for i, name in enumerate(header) if (axis := _axis(name)) is not None]
        if len(header) != width:
            raise ValueError(
                f"the header names {len(header)} columns, but the lines have {width}; with decimal "
                "commas, separate the columns by semicolons"
            )
        if len(named) < 2 or len(dict(named)) < len(named):
            raise ValueError(f"the header {header} must name two or three of x, y and z, once each")
        return dict(named)
    numbered = width > 2 and len(rows) > 2 and _counts([row[0] for row in rows])
    if numbered and width == 3:
        raise ValueError("the first column may be x or a number; add a header such as 'id,x,y'")
    if width - numbered not in (2, 3):
        raise ValueError(f"it has {width} column(s); {_LAYOUT}, or add a header that names them")
    return {axis: axis + numbered for axis in range(width - numbered)}


def parse_positions(text: str, wavelength: float) -> NDArray[np.float64]:
    """The positions `[M, 3]` in metres. Of two columns without names, the missing one is z."""
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
    lines = {n: x for n, x in enumerate(text.splitlines(), 1) if re.search(r"[^\s,;\"]", x)}
    comments = {n: x.strip(" #%/") for n, x in lines.items() if _COMMENT.match(x)}
    lines = {n: re.sub(r"\s+[#%] .*", "", x) for n, x in lines.items() if n not in comments}
    separator = _separator(lines[max(lines)]) if lines else None
    rows = {n: _fields(line, separator) for n, line in lines.items()}
    first = min((n for n, row in rows.items() if any(map(_NUMBER.fullmatch, row))), default=0)
    if not first:
        raise ValueError(f"it holds no numbers; {_LAYOUT}")
    # Titles may stand above the header, which NumPy and MATLAB write as a comment.
    above = [rows.pop(n) for n in lines if n < first]
    commented = (_fields(x, _separator(x)) for n, x in comments.items() if n < first)
    header = next((x for x in commented if sum(_axis(name) is not None for name in x) > 1), None)
    header = above[-1] if above and len(above[-1]) > 1 else header
    table = list(rows.values())
    for number, row in rows.items():
        if len(row) != len(table[0]):
            raise ValueError(f"line {number} has {len(row)} column(s), not {len(table[0])}")
        if any(map(_SUMMARY.fullmatch, row)):
            raise ValueError(f"line {number} is a summary, and no antenna; remove it")
    whole = all(re.fullmatch(r"-?\d+", field) for row in table for field in row)
    if separator == "," and whole and header is None:
        raise ValueError("its commas may be decimal ones; add a header, or separate by semicolons")

    positions = np.zeros((len(table), 3))
    for axis, column in _columns(header, table).items():
        for index, (number, row) in enumerate(rows.items()):
            if not _NUMBER.fullmatch(row[column]):
                raise ValueError(f"line {number} has {row[column]!r:.40} for a number; {_LAYOUT}")
            positions[index, axis] = float(row[column].replace(",", "."))
        positions[:, axis] *= 1 if header is None else _unit(header[column], wavelength)
    return positions


def read_array(path: Path, carrier_frequency: float | None, option: str) -> AntennaArray:
    """The array in a file. `option` is how the user gives the carrier frequency."""
    if not path.is_file():
        raise ValueError(f"the array file {path} does not exist; give a file, or a panel as 8x8")
    with path.open("rb") as file:
        start = file.read(6)
    if start.startswith(b"PK\x03\x04"):
        array = AntennaArray.load(path)
        if carrier_frequency is None or array.panel is not None:
            return array
        if array.calibrated and carrier_frequency != array.carrier_frequency:
            raise ValueError(
                f"{path} was calibrated at {array.carrier_frequency:g} Hz; drop {option}, or "
                "calibrate again"
            )
        return replace(array, carrier_frequency=carrier_frequency)
    if carrier_frequency is None:
        raise ValueError(f"positions in {path} need the carrier frequency in Hz; add {option}")
    if path.stat().st_size > _LARGEST_BYTES or start == b"MATLAB":
        raise ValueError(f"{path} is no table of positions; save them as text, and {_LAYOUT}")
    try:
        if start == b"\x93NUMPY":
            return AntennaArray(np.load(path), carrier_frequency)
        text = read_text(path, fallback="cp1252")
        return AntennaArray(parse_positions(text, LIGHT / carrier_frequency), carrier_frequency)
    except (ValueError, TypeError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
