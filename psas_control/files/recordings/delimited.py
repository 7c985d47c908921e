"""From the bytes of a text file to rows of cells."""

import codecs
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import charset_normalizer

from psas_control.base.errors import warn
from psas_control.files.recordings.dates import is_clock
from psas_control.files.recordings.grid import COMMENT, UNIT_SEPARATOR, Grid, Lines, split
from psas_control.files.recordings.numbers import spelling
from psas_control.identification.time_axis import TableError

MAX_LINE = 100_000
_BLOCK = 1 << 15  # Characters that are decoded at a time.
_SEPARATORS = "\t;|, "  # Of two that serve alike, the earlier is taken.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Loggers pad texts and files with zeros. A zero inside a word or a number is damage, and stays.
_PADDING = re.compile(r"(?<![\w.\0])\0+|\0++(?![\w.])|\x1a+\Z|\ufeff")
_CONTROL = re.compile(r"[\0-\x08\x0e-\x1a]+")
_ONES = str.maketrans("023456789", "1" * 9)


def read_delimited(
    content: bytes, encoding: str | None, separator: str | None, decimal: str | None
) -> Grid:
    """Return the rows of a text file such as CSV, each split into cells.

    If `encoding` or `separator` is None, it is detected from the content.
    """
    lines = _decoded(content, encoding)
    if not len(lines):
        raise TableError("the file is empty")
    if declared := re.fullmatch(r'"?sep=([^"])"?', lines[0], re.IGNORECASE):
        separator = separator or declared[1]
    return Grid(lines, separator or _find_separator(lines, decimal))


def _decoded(content: bytes, encoding: str | None) -> Lines:
    """Return a file's content as lines of text.

    If `encoding` is None, the file's byte-order mark determines the encoding. A file without that
    mark is read as UTF-8 if possible. Otherwise the encoding is guessed.
    """
    encoding = encoding or _marked_encoding(content)
    stream = io.BytesIO(content)
    try:
        return Lines(_blocks(stream, encoding or "utf-8", "strict"))
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown; try 'utf-8' or 'cp1252'") from None
    except UnicodeError as error:
        unread = len(error.object) - error.start if isinstance(error, UnicodeDecodeError) else 0
        position = max(stream.tell() - unread, 0)
    if encoding:
        line = content.count(b"\n", 0, position) + 1
        raise TableError(f"line {line} is not {encoding}; give another encoding=")
    sample = content[max(position - 40, 0) : position + 65536]
    return Lines(_blocks(io.BytesIO(content), _guessed_encoding(sample), "replace"))


def _blocks(stream: io.BytesIO, encoding: str, errors: str) -> Iterator[list[str]]:
    """Yield the decoded lines of a stream, some hundreds at a time."""
    reader = io.TextIOWrapper(stream, encoding, errors, newline="\n")
    try:
        rest = ""
        is_first = True
        while True:
            more = reader.read(_BLOCK)
            text = rest + more
            if not text:
                break
            end = len(text)
            if more:
                # A carriage return at the end may yet turn out to stand before a line feed.
                end = max(text.rfind("\n"), text.rstrip("\r").rfind("\r")) + 1
            rest = re.sub("\0+", "\0", text[end:])
            text = _without_padding(text[:end])
            lines = re.split(r"\r{0,2}\n|\r", text) if "\r" in text else text.split("\n")
            if max(map(len, [rest, *lines])) > MAX_LINE:
                raise TableError(
                    f"a line is longer than {MAX_LINE:,} characters; put each sample on a line "
                    "of its own"
                )
            if not lines[-1]:
                lines.pop()
            if lines:
                yield _with_whole_names(lines) if is_first else lines
                is_first = False
    finally:
        reader.detach()  # Or it would close the stream, whose position locates a decoding error.


def _without_padding(text: str) -> str:
    """Return text without the filler characters, such as NUL, that data loggers add.

    Raise TableError if the text looks like binary data.
    """
    if "\0" in text or "\x1a" in text or "\ufeff" in text:
        text = _PADDING.sub("", text)
        if len(_CONTROL.findall(text)) > 2 + len(text) / 200:
            raise TableError("this is a binary file; export it as CSV or xlsx, or give encoding=")
    return text.replace("\0", "\ufffd")


def _with_whole_names(lines: list[str]) -> list[str]:
    """Return the lines, rejoining any quoted column name that a line break cut in two.

    The joined text replaces the second line. The first line becomes empty, so that line numbers do
    not change.
    """
    for row in range(min(len(lines) - 1, 100)):
        is_open = re.search(r'(?:^|[\t;|,])"[^"]*$', lines[row])
        if is_open and lines[row].count('"') % 2 and lines[row + 1].count('"') % 2:
            lines[row : row + 2] = "", f"{lines[row]} {lines[row + 1]}"
    return lines


def _guessed_encoding(sample: bytes) -> str:
    """Return the likeliest legacy encoding of bytes that are not UTF-8."""
    # Lone accents and signs such as ° and µ are too little for a detector, and mostly Western.
    if b"\0" in sample or not re.search(rb"[\x80-\xff]{3}|(?:[\x81-\x9f].){2}", sample):
        return "cp1252"
    words = b"\n".join(re.findall(rb"[^\n\r\x80-\xff]{0,40}[\x80-\xff][^\n\r]*", sample))
    usual = ["cp1252", "cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1250", "cp1253"]
    guess = charset_normalizer.from_bytes(words, cp_isolation=usual).best()
    encoding = guess.encoding if guess else "cp1252"
    warn(f"the file is not UTF-8 and was read as {encoding}; give encoding= if names look wrong")
    return encoding


def _marked_encoding(content: bytes) -> str | None:
    """Detect a file's encoding from a byte-order mark, or from the zero bytes typical of UTF-16.

    Return None if the file has neither.
    """
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:2000]
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > 0.3 * len(head) and min(even, odd) < 0.05 * len(head):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _find_separator(lines: Lines, decimal: str | None) -> str:
    """Guess the character between the columns, by trying which one best yields numbers and times.

    For a file with one column the result is `UNIT_SEPARATOR`, which splits nothing.
    """
    patterns = _patterns(lines)
    line_count = sum(count for _, count in patterns)

    def is_in_most_lines(separator: str) -> bool:
        return 2 * sum(n for line, n in patterns if separator in line.strip(" ")) > line_count

    candidates = [*filter(is_in_most_lines, _SEPARATORS), UNIT_SEPARATOR]
    scores = {
        separator: sum(count * _digits_in_values(line, separator) for line, count in patterns)
        for separator in candidates
    }
    good_score = 0.95 * max(scores.values())
    best = next(separator for separator in candidates if scores[separator] >= good_score)
    if best == "," and _is_one_column(lines, decimal):
        return UNIT_SEPARATOR
    return best


def _patterns(lines: Lines) -> list[tuple[str, int]]:
    """Return the file's commonest line formats, each with the number of lines that have it.

    For example, "0.5,23" and "0.7,48" both have the format "1.1,11". Comments and lines without
    digits are skipped.
    """
    counts: Counter[str] = Counter()
    for _, block in lines.blocks():
        counts.update("\n".join(block).translate(_ONES).split("\n"))
        if len(counts) > 20_000:  # In a wide table no two lines are alike.
            counts = Counter(dict(counts.most_common(2000)))
    numeric = (
        (line[:2000], n)
        for line, n in counts.most_common()
        if re.search(r"\d", line) and not COMMENT.match(line)
    )
    return list(itertools.islice(numeric, 400))


def _digits_in_values(line: str, separator: str) -> int:
    """Score a candidate separator: count the digits that end up in valid numbers or times."""
    values = [cell for cell in split(line, separator) if spelling(cell) or is_clock(cell)]
    return sum(map(str.isdigit, "".join(values)))


def _is_one_column(lines: Lines, decimal: str | None) -> bool:
    """Return whether a line such as ``1,5`` means the single number 1.5, rather than 1 and 5.

    Raise TableError if the file allows both readings.
    """
    pair = re.compile(r"\s*([-+]?\d+)(?:,(\d+)([eE][-+]?\d+)?)?\s*")
    head = [line for line in itertools.islice(lines, 2000) if line.strip()]
    pairs = list(filter(None, (pair.fullmatch(line[:400]) for line in head)))
    if 2 * len(pairs) <= len(head) or decimal == ".":
        return False
    # Nobody writes a whole number as -0 or as 05.
    if decimal == "," or any(m[1] == "-0" or re.match(r"0\d", m[2] or "") for m in pairs):
        return True
    start = next(row for row, line in enumerate(head) if pair.fullmatch(line[:400]))
    if start > 0:  # The header tells how many columns there are.
        return len(split(head[start - 1], ",")) == 1
    # Numbers that rise strictly before the comma are a column of times or of row numbers.
    firsts = [int(match[1]) for match in pairs]
    if firsts == sorted(set(firsts)):
        return False
    row = next(row for row, line in enumerate(lines) if line.strip())
    raise TableError(
        f"{head[0].strip()!r:.40} at line {row + 1} may be one number or two; give decimal=',' "
        "for one, or separator=',' for two"
    )
