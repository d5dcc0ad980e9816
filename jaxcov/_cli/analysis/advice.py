"""The library's messages, as they read for someone who has only the command."""

import re

_IN_THE_COMMAND = {
    " Raise its limits.": "",
    "For a covariance, model": "model",
    "or use float64": "or set JAX_ENABLE_X64=1",
    "use shrinkage.": 'use shrinkage="auto".',
}


def as_flags(message: str) -> str:
    for theirs, ours in _IN_THE_COMMAND.items():
        message = message.replace(theirs, ours)
    message = re.sub(r'\b(model|incomplete|shrinkage)="(\w+)"', r"--\1 \2", message)
    return re.sub(r"(?<![\w-])(eps|shrinkage)\b", r"--\1", message)


def percent(share: float) -> str:
    """Never 0% for something, nor 100% for less than everything."""
    if 0 < share < 0.001:
        return "under 0.1%"
    return "over 99.9%" if 0.999 < share < 1 else f"{100 * share:.1f}".removesuffix(".0") + "%"


def joined(items: list[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if items[1:] else "".join(items)
