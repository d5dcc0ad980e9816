"""The analysis in plain words: what stands apart, why, how far to trust it, and what next."""

from typing import NamedTuple

from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.rendering.verdict.remedy import next_step
from jaxcov._cli.rendering.verdict.rows import cells, chance, count, groups, left_out, reason, shift
from jaxcov._cli.rendering.verdict.trust import Level, assess, degenerate_columns
from jaxcov._cli.rendering.verdict.wide import for_wide_table

_WARNINGS = {"sound": "", "caution": "Use with care: ", "unreliable": "Unreliable: "}


class Verdict(NamedTuple):
    level: Level
    headline: str
    why: str | None
    shift: str | None
    chance: str | None
    groups: str | None
    cells: str | None
    trust: str
    columns: str | None
    wide: str | None
    left_out: str | None
    next_step: str | None

    @property
    def lines(self) -> dict[str, str]:
        """What follows the headline, with a caption each."""
        lines = {
            "Why": self.why,
            "Shift": self.shift,
            "Chance": self.chance,
            "Groups": self.groups,
            "Cells": self.cells,
            "Trust": self.trust,
            "Columns": self.columns,
            "Wide": self.wide,
            "Left out": self.left_out,
            "Next": self.next_step,
        }
        return {caption: text for caption, text in lines.items() if text}


def verdict_on(analysis: Analysis) -> Verdict:
    level, trust = assess(analysis)
    headline = _WARNINGS[level] + count(analysis)
    return Verdict(
        level=level,
        headline=headline[0].upper() + headline[1:],
        why=reason(analysis),
        shift=shift(analysis),
        chance=chance(analysis),
        groups=groups(analysis),
        cells=cells(analysis),
        trust=trust,
        columns=degenerate_columns(analysis),
        wide=for_wide_table(analysis),
        left_out=left_out(analysis),
        next_step=next_step(analysis),
    )
