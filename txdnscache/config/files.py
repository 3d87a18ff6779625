"""Reading the text files that people write, however their editor saved them."""

import codecs
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from twisted.logger import Logger

from txdnscache.errors import ConfigError

MAX_FILE_SIZE = 256 * 2**20
MAX_REPORTED_LINES = 5  # for each file
MAX_PROBLEM_LENGTH = 200

_BATCH = 2**16  # characters split at a time, so that a loading thread lets the reactor run
# The "##" of an Adblock rule such as "example.com##.banner" does not begin a comment.
_COMMENT = re.compile(r"(?<!\S)#|#(?![@?$%]?#)(?<!##)(?<!#[@?$%]#)")

_log = Logger(namespace="txdnscache")

_MARKS = (  # UTF-32's marks begin like UTF-16's, so they come first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """A file's text, with "\\n" ending each line.

    Bytes that are not in its encoding become U+FFFD: harmless in a comment, and an error with a
    line number anywhere else (see `check_decoded`).
    """
    try:
        with path.open("rb") as file:
            data = bytearray()  # a single read would ask for the whole limit's worth of memory
            while len(data) <= MAX_FILE_SIZE and (more := file.read(_BATCH)):
                data += more
    except (OSError, ValueError) as error:
        raise ConfigError(f"{path}: {getattr(error, 'strerror', error)}") from None
    if len(data) > MAX_FILE_SIZE:
        raise ConfigError(f"{path}: larger than {MAX_FILE_SIZE >> 20} MB")
    text = data.decode(_encoding(data), "replace").removesuffix("\x1a")
    for odd, plain in (("\r\n", "\n"), ("\r", "\n"), ("\ufeff", ""), ("\xa0", " ")):
        text = text.replace(odd, plain)
    return text


def check_decoded(text: str) -> None:
    """Raise ValueError if `read_text` could not decode part of this text."""
    if "\ufffd" in text:
        raise ValueError(f"{text!r} is not UTF-8; save the file as UTF-8")


def at_line(path: Path, number: int, problem: object) -> str:
    """One short, printable line that says what is wrong where."""
    text = str(problem)
    if len(text) > MAX_PROBLEM_LENGTH:
        text = f"{text[: MAX_PROBLEM_LENGTH // 2]}...{text[-MAX_PROBLEM_LENGTH // 2 :]}"
    return f"{path}:{number}: {text if text.isprintable() else repr(text)[1:-1]}"


def read_entries(path: Path, take: Callable[[list[str]], None], tolerance: float) -> None:
    """Give the words of each line to `take`, which raises ValueError for a bad one.

    Downloaded files have some junk, so bad lines are logged and skipped as long as they are no
    more than the share `tolerance` of all. Beyond that, the first of them is a ConfigError.
    """
    problems: list[str] = []
    total = bad = 0
    for number, line in enumerate(_lines(read_text(path)), 1):
        if "#" in line and (comment := _COMMENT.search(line)):
            line = line[: comment.start()]
        words = line.split()
        if not words or words[0][0] in "!;":
            continue
        total += 1
        try:
            check_decoded(line)
            take(words)
        except ValueError as error:
            bad += 1
            if bad <= MAX_REPORTED_LINES:
                problems.append(at_line(path, number, error))
    if bad > total * tolerance:
        raise ConfigError(problems[0] + (f" ({bad} of {total} lines are bad)" if bad > 1 else ""))
    if not total:  # what a failed download leaves
        _log.warn("{path} has no entries", path=str(path))
    for problem in problems:
        _log.warn("{problem}; skipped", problem=problem)
    if more := bad - len(problems):
        _log.warn("{path}: {count} more bad lines were skipped", path=str(path), count=more)


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BATCH) + 1 or len(text)
        yield from text[start:end].removesuffix("\n").split("\n")
        start = end


def _encoding(data: bytearray) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:  # UTF-16 without a mark
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"
