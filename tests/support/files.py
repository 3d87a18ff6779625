"""Text files, saved in the ways that people save them."""

from pathlib import Path


def saved(case, content):
    """A new file with this content, which lasts as long as the test run."""
    path = Path(case.mktemp()).absolute()
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def savings(text):
    """The same text as the bytes that various editors write."""
    windows = text.replace("\n", "\r\n")
    wide = ("utf-16-le", "utf-16-be")
    return [
        *(("\ufeff" + windows).encode(encoding) for encoding in ("utf-8", "utf-32-le", *wide)),
        *(windows.encode(encoding) for encoding in wide),
        text.replace("\n", "\r").encode(),
        text.replace("\n", " \t\n\n").encode(),
        text.replace(" ", "\t").encode(),
        text.replace(" ", "\xa0").encode(),
        text.rstrip("\n").encode(),
        windows.encode() + b"\x1a",
    ]
