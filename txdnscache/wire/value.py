"""The base of the immutable values that every query creates."""

from typing import Any, Self

from msgspec import Struct
from msgspec.structs import replace


class Value(Struct, frozen=True):
    """Like a named tuple, but several times quicker to make and to read."""

    def _replace(self, **changes: Any) -> Self:
        return replace(self, **changes)
