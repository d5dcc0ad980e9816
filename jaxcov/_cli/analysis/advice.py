"""The library's messages, as they read for someone who has only the command."""

import re

_IN_THE_COMMAND = {
    ": raise its limits.": ".",
    "For a covariance, model": "model",
    "or use float64": "or set JAX_ENABLE_X64=1",
    "use shrinkage.": 'use shrinkage="auto".',
}


def as_flags(message: str) -> str:
    for theirs, ours in _IN_THE_COMMAND.items():
        message = message.replace(theirs, ours)
    message = re.sub(r'\b(model|incomplete|shrinkage)="(\w+)"', r"--\1 \2", message)
    return re.sub(r"(?<![\w-])(eps|shrinkage)\b", r"--\1", message)
