"""A parser whose errors take one line, and a type for its numbers."""

import argparse
import math
from collections.abc import Callable
from typing import Any, NoReturn


class Parser(argparse.ArgumentParser):
    """Reports an error in one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {' '.join(message.splitlines())}\n")


def at_least(kind: Callable[[str], Any], minimum: float) -> Callable[[str], Any]:
    """An argument type."""

    def number(text: str) -> Any:
        try:
            value = kind(text)
        except ValueError:
            whole = "whole " * (kind is int)
            raise argparse.ArgumentTypeError(f"must be a {whole}number, not {text!r}") from None
        if not minimum <= value < math.inf:
            least = "positive" if value <= 0 < minimum else f"finite and at least {minimum:g}"
            raise argparse.ArgumentTypeError(f"must be {least}, not {text}")
        return value

    return number
