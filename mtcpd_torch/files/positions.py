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
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average):?", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?]|#+[,;\t])|%|//|```|sep=)")
"""A spreadsheet's error, such as #VALUE!, is none."""

_UNIT = re.compile(r"\s*[(\[].*?[)\]]")
_FILLER = re.compile(r"pos(ition)?|coord(inate)?|ant(enna)?|element")
_LABEL = re.compile(
    r"((ant(enna)?|element|port)?[ _]?(id|name|label|index|idx|number|n[or]?\.?|#)?)"
)
_WAVELENGTH = r"(lambdas?|\N{GREEK SMALL LETTER LAMDA}|wavelengths?|wl)"
_UNITS = {  # in metres and in wavelengths
    r"m|met(re|er)s?": (1, 0),
    r"cm|centimet(re|er)s?": (1e-2, 0),
    r"mm|millimet(re|er)s?": (1e-3, 0),
    r"in|inch(es)?": (0.0254, 0),
    _WAVELENGTH: (0, 1),
    f"half {_WAVELENGTH}": (0, 0.5),
}
_OTHER_UNIT = re.compile(
    rf"(?<![^\W\d_])([cdkmnu\u00b5\u03bc]m|[^\W\d_]+met(re|er)s?(?<!parameter)(?<!parameters)|"
    rf"inch(es)?|in(?=\s*([\])]|[,;\t]|$))|ft|f(oo|ee)t|yd|yards?|mils?|{_WAVELENGTH})(?![^\W\d_])|"
    r"\b(units?|scale)\s*[:=](?!\s*(m|met(re|er)s?)\b)",
    re.IGNORECASE,
)
"""What tells of a length that is not the metre."""

_LAYOUT = "give x, y and z in metres, with one antenna per line"
_HEADER = "a header such as 'x [mm], y [mm], z [mm]'"

Rows = dict[int, list[str]]
"""The fields of each line, by its number."""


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


def _unit(name: str, wavelength: float) -> float | None:
    """The metres in the unit that an axis' name gives, if any."""
    rest = re.sub("[xyz]", " ", _FILLER.sub(" ", name.lower()), count=1)
    words = re.sub(r"^in (?=.)", "", " ".join(re.findall(r"[^\W_]+|\*", rest)))
    for pattern, (metres, wavelengths) in _UNITS.items():
        if re.fullmatch(pattern, words):
            return metres + wavelengths * wavelength
    if words:
        raise ValueError(f"the unit of the column {name!r} is unknown; use m, cm, mm or lambda")
    return None


def _units(names: list[str], wavelength: float) -> list[float] | None:
    """Each axis has a unit, or none has, or one in brackets after the last is that of all."""
    units = [_unit(name, wavelength) for name in names]
    given = [unit for unit in units if unit]
    if len(given) == 1 and units[-1] and names[-1].endswith((")", "]")):
        return given * len(names)
    if 0 < len(given) < len(names):
        raise ValueError(f"only some of the columns {names} have a unit; write {_HEADER}")
    return given or None


def _counts(fields: list[str]) -> bool:
    """Whether they count up from 0 or 1."""
    return any(fields == [str(first + i) for i in range(len(fields))] for first in (0, 1))


def _table(lines: dict[int, str], separator: str | None) -> tuple[list[str] | None, Rows]:
    """The header and the rows. Titles may stand above them, and a header may be a comment."""
    comments = {n: x.strip(" #%/") for n, x in lines.items() if _COMMENT.match(x)}
    rows = {n: _fields(x, _separator(_UNIT.sub("", x))) for n, x in comments.items()}
    rows |= {n: _fields(_bare(x), separator) for n, x in lines.items() if n not in comments}
    numbers = {n: [*map(_NUMBER.fullmatch, rows[n])] for n in lines if n not in comments}
    end = max(lines, default=0) + 1
    first = next((n for n, found in numbers.items() if any(found) and all(found)), end)
    named = [n for n in lines if n < first and len({*map(_axis, rows[n])} - {None}) > 1]
    if named := [n for n in named if n not in comments][:1] or named[-1:]:
        return rows[named[0]], {n: rows[n] for n in numbers if n > named[0]}
    first = next((n for n, found in numbers.items() if sum(map(bool, found)) > 1), first)
    above = [rows[n] for n in numbers if n < first]
    table = {n: rows[n] for n in numbers if n >= first}
    alike = above and table and len(above[-1]) == len(rows[first]) > 1
    return above[-1] if alike else None, table


def _bare(line: str) -> str:
    return re.sub(r"\s+[#%] .*", "", line)


def _named_columns(header: list[str], table: list[list[str]]) -> dict[int, int]:
    """The column of each axis, in the header's order."""
    named = [(axis, i) for i, name in enumerate(header) if (axis := _axis(name)) is not None]
    if len(header) != len(table[0]):
        raise ValueError(
            f"the header names {len(header)} columns, but the lines have {len(table[0])}; with "
            "decimal commas, separate the columns by semicolons"
        )
    if len(named) < 2 or len(dict(named)) < len(named):
        raise ValueError(f"the header {header} must name two or three of x, y and z, once each")
    for i, name in enumerate(header if len(named) == 2 else ()):
        numeric = any(_NUMBER.fullmatch(row[i]) for row in table)
        if numeric and _axis(name) is None and not _LABEL.fullmatch(name.lower()):
            raise ValueError(
                f"the column {name!r} may be the third axis; name it x, y or z, or remove it"
            )
    return dict(named)


def _plain_columns(rows: Rows, separator: str | None) -> dict[int, int]:
    """The same without a header."""
    table, width = list(rows.values()), len(rows[min(rows)])
    if separator == "," and all(re.fullmatch(r"-?\d+", field) for row in table for field in row):
        raise ValueError("its commas may be decimal ones; add a header, or separate by semicolons")
    if width > 1 and _counts(table[0]):
        raise ValueError(f"line {min(rows)} may number the columns; write the header 'x,y,z' there")
    firsts = [re.sub(r"[.,]0*(e\+0+)?$", "", row[0]) for row in table]
    numbered = width > 2 and len(table) > 2 and _counts(firsts)
    if numbered and width == 3:
        raise ValueError("the first column may be x or a number; add a header such as 'id,x,y'")
    if width - numbered not in (2, 3):
        raise ValueError(f"it has {width} column(s); {_LAYOUT}, or add a header that names them")
    return {axis: axis + numbered for axis in range(width - numbered)}


def _numbers(rows: Rows) -> NDArray[np.float64]:
    """They have one decimal mark, and none between thousands."""
    fields = [(n, field) for n, row in rows.items() for field in row]
    for n, field in fields:
        if not _NUMBER.fullmatch(field):
            raise ValueError(f"line {n} has {field!r:.40} for a number; {_LAYOUT}")
    points, commas = ([(n, x) for n, x in fields if mark in x] for mark in ".,")
    grouped = all(_GROUPED.fullmatch(x) for _, x in points + commas)
    whole = any(re.fullmatch(r"[-+]?[1-9]\d*", x) for _, x in fields)
    if (points and commas) or ((points or commas) and grouped and whole):
        n, field = min(filter(None, (points, commas)), key=len)[0]
        raise ValueError(
            f"line {n} has {field!r}, whose mark may separate thousands; write all numbers with "
            "one decimal mark, as 1043.0 or 1.0430"
        )
    return np.array([[float(x.replace(",", ".")) for x in row] for row in rows.values()])


def parse_positions(text: str, wavelength: float) -> NDArray[np.float64]:
    """The positions `[M, 3]` in metres, by the grammar of docs/arrays.md."""
    text = text.replace("\N{MINUS SIGN}", "-").replace("\N{NO-BREAK SPACE}", " ")
    lines = {n: x for n, x in enumerate(text.splitlines(), 1) if re.search(r"[^\s,;\"]", x)}
    last = next((x for x in reversed(lines.values()) if not _COMMENT.match(x)), "")
    separator = _separator(_bare(last))
    header, rows = _table(lines, separator)
    if not rows:
        raise ValueError(f"it holds no numbers; {_LAYOUT}")
    width = len(rows[min(rows)])
    for n, row in rows.items():
        if len(row) != width:
            raise ValueError(f"line {n} has {len(row)} column(s), not {width}")
        if any(map(_SUMMARY.fullmatch, row)):
            raise ValueError(f"line {n} is a summary, and no antenna; remove it")

    if header is None:
        columns, units = _plain_columns(rows, separator), None
    else:
        columns = _named_columns(header, list(rows.values()))
        units = _units([header[i] for i in columns.values()], wavelength)
    for n, line in () if units else lines.items():
        if found := _OTHER_UNIT.search(line):
            raise ValueError(f"line {n} has {found[0]!r}, but a unit counts only in {_HEADER}")
    positions = np.zeros((len(rows), 3))
    numbers = _numbers({n: [row[i] for i in columns.values()] for n, row in rows.items()})
    positions[:, list(columns)] = numbers * (units or 1)
    return positions


def size_of(array: AntennaArray) -> str:
    """A line that shows a wrong unit at a glance."""
    if array.panel is not None:
        return f"a calibrated panel of {' x '.join(map(str, array.panel))}"
    sizes = np.ptp(np.asarray(array.positions), axis=0)
    metres, wavelengths = (
        " x ".join(f"{size * factor:.3g}" for size in sizes)
        for factor in (1, array.carrier_frequency / LIGHT)
    )
    return f"{len(array.positions)} antennas over {metres} m, or {wavelengths} wavelengths"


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
