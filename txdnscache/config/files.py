"""Reading the text files that people write, however their editor saved them."""

import codecs
from pathlib import Path

from txdnscache.errors import ConfigError

MAX_FILE_SIZE = 256 * 2**20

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
            data = file.read(MAX_FILE_SIZE + 1)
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


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:  # UTF-16 without a mark
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"
