"""Flags that need more than click gives them, and those that the subcommands share."""

import math
import os
import re
import sys
from collections.abc import Callable, Sequence
from functools import reduce
from pathlib import Path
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


def together(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """One decorator for several flags, which the help lists in this order."""
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


estimator_options = together(
    click.option(
        "--eps",
        type=FiniteRange(0, 0.5, max_open=True),
        default=0.1,
        show_default=True,
        help="The largest fraction of the rows that may be corrupted.",
    ),
    click.option(
        "--solver",
        type=click.Choice(["filter", "primal-dual"], case_sensitive=False),
        default="filter",
        show_default=True,
        help="The fast filter, or the paper's primal-dual method.",
    ),
    click.option(
        "--seed", type=click.IntRange(0, 2**31 - 1), help="Another seed than the fixed default."
    ),
)

output_options = together(
    click.option(
        "--top",
        type=click.IntRange(0),
        default=10,
        show_default=True,
        help="How many rows to list.",
    ),
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of text."),
    click.option(
        "--out",
        type=click.Path(path_type=Path),
        metavar="DIR",
        help="Write the results and any cleaned table here, as CSV.",
    ),
    click.option(
        "--report",
        type=click.Path(path_type=Path),
        metavar="FILE.html",
        help="Write one page with plots and the flagged rows.",
    ),
)
