"""The flags that the subcommands share, and the types and rules that click lacks."""

import math
import os
import re
import sys
from collections.abc import Callable, Sequence
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from jaxcov._cli.files.tables import ReadOptions


_Decorator = Callable[[Callable[..., None]], Callable[..., None]]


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


def _together(*options: _Decorator) -> _Decorator:
    """One decorator for several flags, which the help lists in this order."""
    return lambda command: reduce(lambda inner, option: option(inner), reversed(options), command)


estimator_options = _together(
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

output_options = _together(
    click.option(
        "--top",
        type=click.IntRange(0),
        help="List this many rows, flagged or not.  [default: the flagged ones that fit a screen]",
    ),
    click.option(
        "--verbose", "-v", is_flag=True, help="Add scores, the status and the error bound."
    ),
    click.option("--fail-if-flagged", is_flag=True, help="Exit with code 3 if a row is flagged."),
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of text."),
    click.option(
        "--out",
        type=click.Path(path_type=Path),
        metavar="DIR",
        help="Write the flagged rows, the other rows and the results here, as CSV.",
    ),
    click.option(
        "--report",
        type=click.Path(path_type=Path),
        metavar="FILE.html",
        help="Write one page with plots and the flagged rows.",
    ),
)


# Each sets the field of `ReadOptions` that has its name.
reading_options = _together(
    click.option("--label", metavar="NAME", help="The column that names the rows."),
    click.option("--sheet", metavar="NAME", help="The workbook's sheet, by name or number."),
    click.option(
        "--table", type=click.IntRange(1), metavar="N", help="Which of the tables in one file."
    ),
    click.option(
        "--skip",
        type=click.IntRange(0, 2**31),
        default=0,
        metavar="N",
        help="Pass over the first N lines.",
    ),
    click.option("--encoding", metavar="NAME", help="The text's encoding, such as cp1251."),
    click.option("--delimiter", metavar="CHAR", help="What separates fields; also 'tab', 'space'."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option(
        "--header-line", type=click.IntRange(1), metavar="N", help="The line of the names."
    ),
    click.option("--no-header", is_flag=True, help="The columns have no names."),
    click.option("--missing", multiple=True, metavar="TEXT", help="A word or code for no value."),
    click.option(
        "--text-as-missing", is_flag=True, help="Count any word among numbers as missing."
    ),
    click.option(
        "--below-limit",
        type=click.Choice(["half", "limit"], case_sensitive=False),
        help="Read a cell such as <0.5 as half its limit, or as the limit. >100 is then 100.",
    ),
    click.option(
        "--max-memory",
        type=FiniteRange(0, min_open=True),
        metavar="GB",
        help="Refuse a table that needs more.  [default: the memory available]",
    ),
)


def read_options(*, max_memory: float | None, **flags: Any) -> "ReadOptions":
    from jaxcov._cli.files.tables import ReadOptions

    if flags["no_header"] and flags["header_line"]:
        raise click.UsageError("--no-header and --header-line contradict each other.")
    if max_memory is not None:
        flags["max_memory"] = max_memory * 1e9
    return ReadOptions(**flags)


def source_name(file: str) -> str:
    return "standard input" if file == "-" else file
