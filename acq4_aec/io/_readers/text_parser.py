"""Numbers out of delimited text, however it was saved. `text` gives them their meaning."""

from __future__ import annotations

import codecs
import csv
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._errors import FileError
from ..._units import name_role, parse_unit
from .._files import require_values

_BLOCK = 1 << 22  # characters parsed at a time, and the longest line
_SAMPLE = 2000  # lines from which the layout is learned
MAX_COLUMNS = 20_000  # an ATF file of 5,000 sweeps with four signals each
_TITLES = 3  # rows of numbers that may stand above the header, such as a date
_FOOTER = 10  # lines of text that may follow the numbers
_ROW_A_SAMPLE = "Export it as text with one sample to a row, or as ABF or NWB."
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "\ufeff": "", "\u200b": "", "\x1a": ""})
_BLANK = " \t\n,;|\"'"
_NUMERIC_LINE = re.compile(r"(?:[-+\d\s.,;|\"'()]|(?<=[\d.])e|nan|inf)+", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(?:(?:\d+(?:[.,' ]\d+)*[.,]?|[.,]\d+)(?:e[-+]?\d+)?|nan|inf)", re.I)
# A spreadsheet's errors, such as #N/A, #DIV/0! and #####, stand for a sample and are no comment.
_COMMENT = re.compile(r"\s*#(?!(?:[A-Z][A-Z/0!?]+|#+(?=[,;|\t]))(?:[,;|\t]|\s*$|\s+[-+\d]))")
_FAULT = re.compile(r"\s*#[A-Z]")
_MISSING = re.compile(r"\W*(?:N/?A|null|none)\b", re.IGNORECASE)
_QUOTED = re.compile(r'"([-+]?\d+),(\d[\deE+-]*)"')
_ACCOUNTING = re.compile(r"\( *([\d.,][\d.,' ]*(?:e[-+]?\d+)?) *\)|([\d.,][\d.,' ]*)-", re.I)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass(frozen=True)
class Table:
    """The numbers of a text file, and the lines above them.

    `separator` is None for spaces. Of a line's `width` fields, those at the positions `used` hold
    numbers, and each is a row of `columns`. `skipped` is a cell of each other column with digits.
    """

    head: list[str]
    separator: str | None
    used: list[int]
    width: int
    columns: np.ndarray
    skipped: list[str]


def load_table(path: Path, skip: int = 0) -> Table:
    """Parse a text file, whose first `skip` lines are known not to be data."""
    with open(path, encoding=encoding_of(path), errors="replace") as file:
        unread = iter(lambda: _whole_lines(path, file.read(_BLOCK), file.readline), [])
        lines = next(unread, [])
        start, separator, used = _layout(path, lines, skip)
        head = [line for line in lines[:start] if line.strip(_BLANK)]
        body = _without_footer(lines[start:], unread, separator, used)
        first = next(body)
        sample = list(itertools.islice(filter(_has_content, first), _SAMPLE))
        if separator == "," and _one_column_of_decimals(path, head, sample):
            separator, used = ";", [0]
        rows = _Rows(path, separator, _decimal_mark(path, sample, separator), used)
        blocks, number = [], start + 1
        for lines in itertools.chain([first], body):
            blocks.append(rows.parse(lines, number))
            require_values(path, sum(block.size for block in blocks))
            number += len(lines)
    fields = split(sample[0], separator)
    skipped = [f for n, f in enumerate(fields) if n not in used and re.search(r"\d", f)]
    return Table(head, separator, used, len(fields), np.concatenate(blocks).T, skipped)


def encoding_of(path: Path) -> str:
    """Return the encoding that a byte-order mark or the bytes themselves show."""
    with open(path, "rb") as file:
        start = file.read(1 << 16)
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        # Only µ bears on a value, and the Windows and Mac code pages agree on its byte.
        return "cp1252"
    return "utf-8"


def split(line: str, separator: str | None) -> list[str]:
    """Return a line's fields, without quotes and padding."""
    if '"' in line:
        fields = next(
            csv.reader([line.strip(" ")], delimiter=separator or " ", skipinitialspace=True)
        )
    else:
        fields = line.split(separator)
    return [_signed(field.strip(" \t\"'")) for field in fields]


def _signed(field: str) -> str:
    """Write the negative numbers of spreadsheets, "(62.9)" and "62.9-", as "-62.9"."""
    found = _ACCOUNTING.fullmatch(field) if field.endswith((")", "-")) else None
    return "-" + (found[1] or found[2]).strip() if found else field


def _whole_lines(path: Path, text: str, readline: Callable[[int], str]) -> list[str]:
    rest = readline(_BLOCK)
    if "\0" in text or len(rest) == _BLOCK:
        raise FileError(
            f"{path} is not a text table: it holds binary data or a line of millions of "
            f"characters, and the limit is {MAX_COLUMNS:,} columns. {_ROW_A_SAMPLE}"
        )
    lines = _plain(text + rest).removesuffix("\n").split("\n") if text else []
    for line in lines if lines and max(map(len, lines)) > MAX_COLUMNS else ():
        if _has_content(line) and (columns := len(line.split(_separator(line)))) > MAX_COLUMNS:
            raise FileError(
                f"{path} has a row of {columns:,} columns, and the limit is {MAX_COLUMNS:,}. "
                f"{_ROW_A_SAMPLE}"
            )
    return lines


def _plain(text: str) -> str:
    return (
        text
        if text.isascii() and "\x1a" not in text
        else unicodedata.normalize("NFKC", text).translate(_TYPOGRAPHY)
    )


def _has_content(line: str) -> bool:
    return bool(line.strip(_BLANK)) and not _COMMENT.match(line)


def _layout(path: Path, lines: list[str], skip: int) -> tuple[int, str | None, list[int]]:
    """Return the first line of numbers, the separator, and the positions of the numeric columns."""
    content = (n for n in range(skip, len(lines)) if _has_content(lines[n]))
    found = list(itertools.islice(content, _SAMPLE))
    # Rows of nothing but numbers decide. With next to none, a column of remarks is allowed for.
    pure = [n for n in found if _NUMERIC_LINE.fullmatch(lines[n])]
    found = pure if len(pure) > len(found) / 20 else found
    separators = Counter(_separator(lines[n]) for n in found)
    separator = separators.most_common(1)[0][0] if found else None
    shapes = {n: shape for n in found if (shape := _numeric(split(lines[n], separator)))}
    if found is not pure and (separator is None or len(shapes) < len(found) / 2):
        shapes = {}
    if not shapes:
        example = next((line for line in reversed(lines[:50]) if line.strip()), "")
        raise FileError(
            f"{path} holds no table of numbers; one of its lines is {example[:60]!r}. Save one "
            "sample to a row and only numbers in the columns, with names and units above them."
        )
    used = Counter(shapes.values()).most_common(1)[0][0]
    rows = [n for n, shape in shapes.items() if shape == used]
    above = range(skip, rows[min(_TITLES, len(rows) - 1)])
    headers = [n for n in above if _is_header(lines[n], separator, len(used))]
    start = next(n for n in rows if not headers or n > headers[0])
    # A faulty first row must be reported as one, not dropped as a title.
    for n in range(start - 1, skip - 1, -1):
        if _has_content(lines[n]):
            fields = [field for field in split(lines[n], separator) if field]
            if 2 * len(_numeric(fields)) <= len(fields) and not _FAULT.match(lines[n]):
                break
            start = n
    return start, separator, list(used)


def _is_header(line: str, separator: str | None, count: int) -> bool:
    """Tell whether a line names `count` columns, or all but R's column of row names."""
    fields = split(line, separator)
    if not _has_content(line) or _MISSING.match(line) or _FAULT.match(line) or _numeric(fields):
        return False
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", line) + re.findall(r"[^\W\d_]+", line)
    named = any(name_role(word) or (len(word) > 1 and parse_unit(word)) for word in words)
    return named and len(fields) >= count - 1


def _without_footer(
    lines: list[str], unread: Iterator[list[str]], separator: str | None, used: list[int]
) -> Iterator[list[str]]:
    """Yield `lines` and the blocks that follow, less the closing lines of text."""
    for following in unread:
        if len(following) > _FOOTER:
            yield lines
            lines = []
        lines = lines + following
    end = len(lines)
    while end > max(len(lines) - _FOOTER, 1) and _is_remark(lines[end - 1], separator, used):
        end -= 1
    yield lines[:end]


def _is_remark(line: str, separator: str | None, used: list[int]) -> bool:
    """Tell a line of text from a faulty sample, which must be reported and not dropped."""
    if not _has_content(line) or not line.strip(_BLANK + "-"):
        return True
    if _MISSING.match(line) or _FAULT.match(line) or _NUMERIC_LINE.fullmatch(line):
        return False
    numbers = set(_numeric(split(line, separator))).intersection(used)
    return used[0] not in numbers and 2 * len(numbers) < len(used)


def _numeric(fields: list[str]) -> tuple[int, ...]:
    return tuple(position for position, field in enumerate(fields) if _NUMBER.fullmatch(field))


def _separator(line: str) -> str | None:
    for separator in ";|\t":
        if separator in line.strip():
            return separator
    if re.search(r"(?:[\d\"]|\d[-)]) +(?:[-+\d\"]|\(\d)", line) and not re.search(
        r", | ,|\",", line
    ):
        return None
    if re.fullmatch(r"\s*\([\d.,]+\)\s*", line):  # one negative number, whatever its comma
        return ";"
    return "," if "," in line else None


def _one_column_of_decimals(path: Path, head: list[str], sample: list[str]) -> bool:
    """Tell "-70,25" for one number from "-70,25" for two."""
    lines = [_signed(line.strip()) for line in sample]
    if not all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", line) for line in lines):
        return False
    if head:
        return len(split(head[-1], ",")) != 2
    if any("," not in line or re.search(r",0\d|^-0,|[eE]", line) for line in lines):
        return True
    raise FileError(
        f"{path} is ambiguous: {lines[0]!r} may be one number with a decimal comma or two whole "
        "numbers. Add a first row that names each column, such as: Vm (mV)"
    )


def _decimal_mark(path: Path, sample: list[str], separator: str | None) -> str:
    fields = [f for line in sample for f in split(line, separator) if _NUMBER.fullmatch(f)]
    commas = [field for field in fields if field.rfind(",") > field.rfind(".")]
    points = [field for field in fields if field.rfind(".") > field.rfind(",")]
    if not commas:
        return "."
    if not all(_THOUSANDS.fullmatch(field) for field in commas):
        return "," if len(commas) > len(points) else "."
    if not points and separator != ";":
        raise FileError(
            f"{path} is ambiguous: the comma in {commas[0]!r} may mark decimals or thousands. "
            "Save it with decimal points, or with semicolons between the columns."
        )
    return "." if points else ","


@dataclass(frozen=True)
class _Rows:
    path: Path
    separator: str | None
    decimal: str
    used: list[int]

    def parse(self, lines: list[str], first: int) -> np.ndarray:
        """Return the numbers of `lines`, which begin at line `first` of the file."""
        try:
            return self._quickly(lines)
        except ValueError:
            rows = [self._row(s, n) for n, s in enumerate(lines, first) if _has_content(s)]
            return np.array(rows, dtype=np.float64).reshape(-1, len(self.used))

    def _quickly(self, lines: list[str]) -> np.ndarray:
        end = " " + (self.separator or "")
        lines = [line.rstrip(end) for line in lines if line.strip(_BLANK)]
        if self.decimal == ",":
            text = "\n".join(lines)
            if "." in text:
                raise ValueError("a point among decimal commas")
            quoted = self.separator == ","
            lines = (_QUOTED.sub(r"\1.\2", text) if quoted else text.replace(",", ".")).split("\n")
        first = split(lines[0], self.separator) if lines else []
        if list(_numeric(first)) != self.used:
            raise ValueError("other columns")
        # loadtxt checks that rows are equally long only if it reads every column.
        chosen = None if len(first) == len(self.used) else self.used
        if chosen and len({line.count(self.separator or " ") for line in lines}) > 1:
            raise ValueError("rows of several lengths")
        return np.loadtxt(
            lines, delimiter=self.separator, quotechar='"', comments=None, usecols=chosen, ndmin=2
        )

    def _row(self, line: str, number: int) -> list[float]:
        fields = split(line, self.separator)
        try:
            values = [self._number(fields[n]) for n in self.used if n < len(fields) and fields[n]]
            count = len(values) + len(set(_numeric(fields)) - set(self.used))
            if not len(values) == count == len(self.used):
                raise ValueError(f"{count} values, not one in each of {len(self.used)} columns")
            return values
        except ValueError as error:
            raise FileError(
                f"Line {number} of {self.path} has {error}: {line.strip()[:60]!r}. "
                "Correct or remove that line; one table holds one sweep."
            ) from None

    def _number(self, field: str) -> float:
        group, mark = ("[.' ]", ",") if self.decimal == "," else ("[,' ]", r"\.")
        text = field
        # Beside decimal commas a lone "1.234" could be either, so it needs its decimals.
        decimals = rf"{mark}\d*" if self.decimal == "," and "." in field else rf"({mark}\d*)?"
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+{decimals}", text):
            text = re.sub(group, "", text)
        if re.search(group, text) or not _NUMBER.fullmatch(text) or text.count(self.decimal) > 1:
            style = "comma" if self.decimal == "," else "point"
            raise ValueError(f"{field[:30]!r}, which is not a number with a decimal {style}")
        return float(text.replace(",", "."))
