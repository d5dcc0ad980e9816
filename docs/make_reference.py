"""Write reference.md from the public docstrings."""

import dataclasses
import importlib
import inspect
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxcov
from jaxcov._estimators.running import RunningCovariance

MODULES = ["", ".attacks", ".metrics", ".optim", ".paper", ".sklearn", ".plots"]
PAGE = Path(__file__).with_name("reference.md")
RESULTS = {name for name in jaxcov.__all__ if name.endswith("Fit")} | {
    "RunningCovariance",
    "Status",
}
# Functions whose result has methods, and no public name.
RETURNS = {"running_covariance": RunningCovariance}


def signature(member: Any) -> str:
    """The parameters and their defaults, without annotations."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(member).parameters.values()
        if parameter.name != "self"
    ]
    shown = [p.replace(default=...) if inspect.isfunction(p.default) else p for p in parameters]
    return str(inspect.Signature(shown))


def entry(level: int, name: str, member: Any, *, called: bool) -> Iterator[str]:
    call = f"{name}{signature(member)}\n\n" if called else ""
    yield f"{'#' * level} `{name}`\n\n```text\n{call}{inspect.getdoc(member)}\n```"


def methods(cls: type) -> Iterator[tuple[str, Any]]:
    """The public methods and properties that jaxcov itself defines and documents."""
    if dataclasses.is_dataclass(cls) and cls.__name__ not in RESULTS:
        return
    for name, member in inspect.getmembers(cls):
        function = member.fget if isinstance(member, property) else member
        is_ours = inspect.isfunction(function) and function.__module__.startswith("jaxcov")
        if is_ours and function.__doc__ and not name.startswith("_"):
            yield name, member


def sections() -> Iterator[str]:
    yield "# Reference\n\nMade from the docstrings by `python docs/make_reference.py`."
    for suffix in MODULES:
        module = importlib.import_module(f"jaxcov{suffix}")
        yield f"## `{module.__name__}`\n\n{inspect.getdoc(module)}"
        for name in module.__all__:
            member = getattr(module, name)
            if inspect.ismodule(member):
                continue
            is_record = inspect.isclass(member) and (issubclass(member, tuple) or name in RESULTS)
            yield from entry(3, name, member, called=not is_record)
            owner, name = (RETURNS[name], f"{name}()") if name in RETURNS else (member, name)
            for method_name, method in methods(owner) if inspect.isclass(owner) else ():
                yield from entry(4, f"{name}.{method_name}", method, called=callable(method))


def reference() -> str:
    return "\n\n".join(sections()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
