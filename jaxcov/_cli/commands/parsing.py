"""Reading the command line, where click's own types and rules fall short."""

import math
import os
import re
import sys
from collections.abc import Sequence
from typing import Any

import click


class FiniteRange(click.FloatRange):
    """A range that also refuses NaN, which compares as inside every one."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail(f"{value} is not a number.", param, ctx)
        return number


class ShareOrAuto(FiniteRange):
    """A number from 0 to 1, or the word auto."""

    def __init__(self) -> None:
        super().__init__(0, 1)

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return "auto" if str(value).lower() == "auto" else super().convert(value, param, ctx)


class LiteralGroup(click.Group):
    """On Windows, click would replace a pattern of columns such as 'x*' by the names of files."""

    def main(self, args: Sequence[str] | None = None, *others: Any, **options: Any) -> Any:
        if args is None and os.name == "nt":  # its shells leave ~ to the program
            args = [
                os.path.expanduser(word) if re.match(r"~[/\\]", word) else word
                for word in sys.argv[1:]
            ]
        return super().main(args, *others, **options)


class ListingCommand(click.Command):
    """Reads `FILE --exclude a b` as `FILE --exclude a --exclude b`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        options = {
            name: param
            for param in self.params
            for name in param.opts
            if isinstance(param, click.Option) and not param.is_flag
        }
        expanded: list[str] = []
        flag, has_file, is_value = "", False, False
        for word in args:
            if is_value:
                is_value = False
            elif word.startswith("-") and word != "-":
                flag, is_value = word.partition("=")[0], word in options
            elif not has_file:
                flag, has_file = "", True
            elif flag in options and options[flag].multiple:
                expanded.append(flag)
            expanded.append(word)
        return super().parse_args(ctx, expanded)
