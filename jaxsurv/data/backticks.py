"""Column names in `backticks`, which may hold any text, and aliases for them that a parser can read."""

import re
from collections.abc import Callable

# A Python string, which is passed over, or a name in backticks.
_QUOTED = re.compile(r"""  "(?:\\.|[^"\\])*"  |  '(?:\\.|[^'\\])*'  |  `([^`]*)`  """, re.VERBOSE)


def with_names_replaced(text: str, replacement: Callable[[str], str]) -> str:
    """The text with each name in backticks replaced, backticks and all, in the order in which they stand."""
    return _QUOTED.sub(lambda match: match[0] if match[1] is None else replacement(match[1]), text)


class Aliases:
    """Identifiers that stand for names. None occurs in the text, or inside another.

    Attributes:
        names: The name that each stands for.
    """

    def __init__(self, text: str) -> None:
        self._prefix = "column"
        while self._prefix in text:
            self._prefix += "x"
        self.names: dict[str, str] = {}

    def new(self, name: str) -> str:
        """Another alias for a name."""
        alias = f"{self._prefix}_{len(self.names)}_"
        self.names[alias] = name
        return alias

    def of(self, name: str) -> str:
        """The first alias of a name, which is made if it has none."""
        return next((alias for alias, own in self.names.items() if own == name), None) or self.new(name)

    def restored(self, text: str) -> str:
        """The text with names in the place of their aliases."""
        return re.sub(rf"{self._prefix}_\d+_", lambda match: self.names.get(match[0], match[0]), text)
