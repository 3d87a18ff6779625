"""Records as text (RFC 1035 5).

dnspython reads each record's data. Its reader of whole files drops records outside the zone without
a word, blames the line after a fault, and opens included files in one fixed encoding.
"""

from collections.abc import Callable
from pathlib import Path

import dns.exception
import dns.name
import dns.rdata
import dns.rdatatype
import dns.tokenizer
import dns.ttl

from txdnscache.config.files import at_line, check_decoded, read_text
from txdnscache.errors import ConfigError
from txdnscache.wire import names, text
from txdnscache.wire.records import MAX_TTL, Record

DEFAULT_TTL = 3600
MAX_INCLUDE_DEPTH = 8
MAX_INCLUDES = 1000  # in one zone
MAX_DATA = 65000  # bytes in one record, which leaves room for the rest of a message

_FAULTS = (dns.exception.DNSException, ValueError)


def read_zone(path: Path, origin: bytes, take: Callable[[Record], None]) -> None:
    """Give each record to `take`, which raises ValueError for a bad one. Raises ConfigError."""
    _Reader(take).read(path, read_text(path), dns.name.from_wire(origin, 0)[0], 0)


def read_record(line: str) -> Record:
    """One record, whose names are absolute with or without the final dot. Raises ValueError."""
    found: list[Record] = []
    tokens = _Tokens(line.strip(), dns.name.root)
    try:
        _Reader(found.append).record(tokens)
        if not tokens.get().is_eof():
            raise ValueError("one record is expected")
    except _FAULTS as error:
        raise ValueError(" ".join(str(error).split())) from None
    return found[0]


class _Tokens(dns.tokenizer.Tokenizer):
    """One file's words, and what its relative and omitted names stand for."""

    def __init__(self, source: str, origin: dns.name.Name) -> None:
        super().__init__(source, idna_codec=dns.name.IDNA_2008_Practical)
        self.origin = origin
        self.owner: bytes | None = None

    def get(self, want_leading: bool = False, want_comment: bool = False) -> dns.tokenizer.Token:
        token = super().get(want_leading, want_comment)
        if not token.is_comment():
            check_decoded(token.value)
        return token

    def peek(self, want_leading: bool = False) -> dns.tokenizer.Token:
        token = self.get(want_leading)
        self.unget(token)
        return token

    def word(self, what: str) -> str:
        token = self.get()
        if token.is_eol_or_eof():
            raise ValueError(f"{what} is missing")
        return str(token.value)


class _Reader:
    def __init__(self, take: Callable[[Record], None]) -> None:
        self._take = take
        self._default_ttl: int | None = None  # RFC 2308 4
        self._last_ttl = DEFAULT_TTL
        self._includes = 0

    def read(self, path: Path, source: str, origin: dns.name.Name, depth: int) -> None:
        tokens = _Tokens(source, origin)
        while True:
            line = tokens.line_number
            try:
                token = tokens.get(want_leading=True)
                indented = token.is_whitespace()
                if indented:
                    token = tokens.get()
                if token.is_eof():
                    return
                if token.is_identifier() and token.value.startswith("$"):
                    self._directive(token.value.upper(), tokens, path, depth)
                elif not token.is_eol():
                    tokens.unget(token)
                    self.record(tokens, indented)
            except _FAULTS as error:
                raise ConfigError(at_line(path, line, error)) from None

    def record(self, tokens: _Tokens, indented: bool = False) -> None:
        if not indented:
            if tokens.peek().value.startswith(("#", "//")):
                raise ValueError('a comment begins with ";" here')
            tokens.owner = tokens.get_name(tokens.origin).to_digestable()
        if tokens.owner is None:
            raise ValueError("the first record needs a name, at the very start of its line")
        ttl = None
        while (word := tokens.word("the type")).upper() == "IN" or word[:1].isdigit():
            if word.upper() == "IN":
                continue
            if ttl is not None:
                raise ValueError(f"the type is missing before {word!r}")
            ttl = self._last_ttl = _ttl(word)
        if ttl is None:
            ttl = self._last_ttl if self._default_ttl is None else self._default_ttl
        if word.upper() in ("CH", "HS"):
            raise ValueError("only class IN is served")
        type = dns.rdatatype.RdataType.make(text.type_from_text(word))
        if not type or dns.rdatatype.is_metatype(type):
            raise ValueError(f"{word!r} is not a type of data")
        try:
            rdata = dns.rdata.from_text("IN", type, tokens, tokens.origin, relativize=False)
            data = rdata.to_wire() or b""
        except _FAULTS as error:
            owner = names.to_text(tokens.owner)
            raise ValueError(f"bad {word.upper()} data for {owner}: {error}") from None
        if len(data) > MAX_DATA:
            raise ValueError(f"the record is larger than {MAX_DATA} bytes")
        self._take(Record(tokens.owner, int(type), ttl, data))

    def _directive(self, word: str, tokens: _Tokens, path: Path, depth: int) -> None:
        if word == "$TTL":
            self._default_ttl = _ttl(tokens.word("the TTL"))
        elif word == "$ORIGIN":
            tokens.origin = tokens.get_name(tokens.origin)
        elif word == "$INCLUDE":
            included = path.parent / tokens.word("the file's name")
            origin = tokens.origin
            if not tokens.peek().is_eol_or_eof():
                origin = tokens.get_name(origin)
            self._includes += 1
            if depth >= MAX_INCLUDE_DEPTH or self._includes > MAX_INCLUDES:
                raise ValueError("too many $INCLUDEs; does a file include itself?")
            try:
                source = read_text(included)
            except ConfigError as error:
                raise ValueError(error) from None
            self.read(included, source, origin, depth + 1)
        else:
            raise ValueError(f"{word} is not one of $ORIGIN, $TTL and $INCLUDE")
        tokens.get_eol()


def _ttl(word: str) -> int:
    try:
        ttl = dns.ttl.from_text(word)
    except _FAULTS:
        raise ValueError(f"{word!r} is neither a TTL nor a type") from None
    if ttl > MAX_TTL:
        raise ValueError(f"a TTL is at most {MAX_TTL}")
    return ttl
