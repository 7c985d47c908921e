"""From the bytes of a text file to rows of cells."""

import codecs
import csv
import re
from typing import NamedTuple

import charset_normalizer

from psas_control.base.errors import warn
from psas_control.files.recordings.dates import is_clock
from psas_control.files.recordings.numbers import spelling
from psas_control.identification.time_axis import TableError

SPACES = " "
MAX_LINE = 100_000
MAX_CELLS = 20_000_000
COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A|NV\b)|%|//|!)+\s*")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [AaPp][Mm]\b| [(\[][^()\[\]]*[)\]])?)')


class Grid(NamedTuple):
    """The cells of each line of a file. `separator` is None for a workbook."""

    rows: list[list[str]]
    separator: str | None

    def where(self, row: int) -> str:
        return f"{'line' if self.separator else 'row'} {row + 1}"


def read_delimited(
    content: bytes, encoding: str | None, separator: str | None, decimal: str | None
) -> Grid:
    """Decode a file and split it, keeping one row for each line."""
    text = _decode(content, encoding).replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise TableError("this is a binary file; export it as CSV or xlsx, or give encoding=")
    check_size(max(text.count("\n"), text.count("\r")))
    lines = re.split(r"\r*\n|\r", text)
    if max(map(len, lines)) > MAX_LINE:
        raise TableError(
            f"a line is longer than {MAX_LINE:,} characters; put each sample on a line of its own"
        )
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        separator, lines[0] = separator or declared[1], ""
    separator = separator or _find_separator(lines, decimal)
    usual = max(len(split(lines[row], separator)) for row in spread(len(lines)))
    check_size(len(lines) + text.count(separator) if separator != SPACES else len(lines) * usual)
    return Grid(_split_all(lines, separator), separator)


def check_size(cells: int) -> None:
    if cells > MAX_CELLS:
        raise TableError(f"the table has more than {MAX_CELLS:,} cells; export a part of it")


def spread(count: int, most: int = 400) -> range:
    """Return a sample of positions. The stride is odd, since every other line may be blank."""
    return range(0, count, (count // most) | 1)


def split(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        if line.isascii() and not re.search(r'["(\[Mm]', line):
            return line.split()
        return [quoted or word for quoted, word in _WORD.findall(line)]
    if '"' not in line:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _split_all(lines: list[str], separator: str) -> list[list[str]]:
    # A spreadsheet's header cell may hold a line break, inside quotes.
    for row in range(min(len(lines) - 1, 100)):
        is_open = re.search(rf'(?:^|{re.escape(separator)})"[^"]*$', lines[row])
        if is_open and lines[row].count('"') % 2 and '"' in lines[row + 1] and separator != SPACES:
            lines[row : row + 2] = "", f"{lines[row]} {lines[row + 1]}"
    return [split(line, separator) for line in lines]


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or _marked_encoding(content)
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown; try 'utf-8' or 'cp1252'") from None
    except UnicodeDecodeError as error:
        if encoding:
            line = content.count(b"\n", 0, error.start) + 1
            raise TableError(f"line {line} is not {encoding}; give another encoding=") from None
    # Lone accents and signs such as ° and µ are too little for a detector, and mostly Western.
    if b"\0" in content or not re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f].){2}", content):
        return content.decode("cp1252", errors="replace")
    words = b"\n".join(re.findall(rb"[^\n\r\x80-\xff]{0,40}[\x80-\xff][^\n\r]*", content[:65536]))
    usual = ["cp1252", "cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1250", "cp1253"]
    guess = charset_normalizer.from_bytes(words, cp_isolation=usual).best()
    encoding = guess.encoding if guess else "cp1252"
    warn(f"the file is not UTF-8 and was read as {encoding}; give encoding= if names look wrong")
    return content.decode(encoding, errors="replace")


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.3 * len(head) and min(even, odd) < 0.05 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _find_separator(lines: list[str], decimal: str | None) -> str:
    """Choose the separator that leaves most digits in cells which are numbers or times."""
    filled = [row for row in spread(len(lines)) if not COMMENT.match(lines[row])]
    sample = [lines[row][:2000] for row in filled if re.search(r"\d", lines[row])]
    present = [
        s for s in "\t;|, " if 2 * sum(s in line.strip(" ") for line in sample) > len(sample)
    ]
    scores = {s: sum(_digits_in_values(line, s) for line in sample) for s in [*present, "\x1f"]}
    best = next(s for s, score in scores.items() if score >= 0.95 * max(scores.values()))
    if best == "," and _is_one_column(lines, decimal):
        return "\x1f"
    return best


def _digits_in_values(line: str, separator: str) -> int:
    values = [cell for cell in split(line, separator) if spelling(cell) or is_clock(cell)]
    return sum(map(str.isdigit, "".join(values)))


def _is_one_column(lines: list[str], decimal: str | None) -> bool:
    """Tell one column with a decimal comma from two columns of whole numbers."""
    pair = re.compile(r"\s*([-+]?\d+)(?:,(\d+)([eE][-+]?\d+)?)?\s*")
    head = [line for line in lines[:2000] if line.strip()]
    pairs = [match for line in head if (match := pair.fullmatch(line))]
    if 2 * len(pairs) <= len(head) or decimal == ".":
        return False
    if decimal == "," or any(m[1] == "-0" or re.match(r"0\d", m[2] or "") for m in pairs):
        return True
    if start := head.index(pairs[0][0]):
        return len(split(head[start - 1], ",")) == 1
    firsts = [int(match[1]) for match in pairs]
    if firsts == sorted(set(firsts)):
        return False
    raise TableError(
        f"{pairs[0][0].strip()!r} at line {lines.index(pairs[0][0]) + 1} may be one number or "
        "two; give decimal=',' for one, or separator=',' for two"
    )
