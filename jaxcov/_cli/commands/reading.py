"""The flags that say how a file is read. Each sets the field of `ReadOptions` of its name."""

from typing import TYPE_CHECKING, Any

import click

from jaxcov._cli.commands.options import FiniteRange, together

if TYPE_CHECKING:
    from jaxcov._cli.files.tables import ReadOptions

reading_options = together(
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
    return ReadOptions(max_memory=max_memory and max_memory * 1e9, **flags)


def source_name(file: str) -> str:
    return "standard input" if file == "-" else file
