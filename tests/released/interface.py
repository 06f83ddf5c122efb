"""The public interface as plain data: signatures, members and command flags."""

import argparse
import enum
import importlib
import inspect

from l2l0ops.cli import build_parser

MODULES = ["", ".io", ".baselines", ".experiments", ".tomography", ".tomography.preprocessing"]


def public_names():
    """For each dotted name, its arguments, or None if it takes none."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module("l2l0ops" + suffix)
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{module.__name__}.{name}"] = _arguments(value)
            if inspect.isclass(value):
                for member in _members(value):
                    its = _arguments(getattr(value, member, None))
                    found[f"{module.__name__}.{name}.{member}"] = its
    return found


def command_flags():
    """For each command, its flags and positional arguments."""
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {name: _flags(parser) for name, parser in commands.choices.items()}


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("l2l0ops")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    operators = {"__add__", "__radd__", "__mul__", "__rmul__", "__call__", "__iter__"}
    return sorted(name for name in names if not name.startswith("_") or name in operators)


def _arguments(value):
    if not callable(value) or isinstance(value, enum.EnumType):
        return None
    try:
        parameters = inspect.signature(value).parameters.values()
    except ValueError:
        return None
    return [[each.name, each.kind.name, _default(each)] for each in parameters]


def _default(parameter):
    if parameter.default is parameter.empty:
        return "required"
    is_plain = isinstance(parameter.default, bool | int | float | str | tuple | None)
    return repr(parameter.default) if is_plain else "an object"


def _flags(parser):
    flags = {}
    positions = (f"position {n}" for n in range(99))
    for action in parser._actions:
        for name in action.option_strings or [next(positions)]:
            flags[name] = {
                "required": action.required,
                "nargs": action.nargs,
                "choices": action.choices and list(action.choices),
            }
    return flags
