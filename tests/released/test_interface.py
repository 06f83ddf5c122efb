"""A program written for an earlier release still finds its names, arguments and flags."""

import json

import pytest

from tests.released import interface
from tests.released.runs import HERE, RELEASES

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
WIDER_COUNTS = {None: ("?", "+", "*"), "+": ("*",), "?": ("*",), 0: ("?", "*")}


def pinned(kind):
    """The names or the flags of all releases, as pairs."""
    files = [HERE / release / f"{kind}.json" for release in RELEASES]
    return [pair for file in files for pair in json.loads(file.read_text()).items()]


def breaks(old, new):
    """The ways in which a call that fitted ``old`` could fail with ``new``, or change meaning."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    kinds = {kind for _, kind, _ in new}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield f"no longer takes *{name}"
        elif name not in now:
            yield f"lost {name}"
        elif kind in POSITIONAL and now[name][:2] != (place, kind):
            yield f"moved {name}"
        elif default not in ("required", now[name][2]):
            yield f"changed the default of {name}"
    if any(name.startswith("_") and default == "required" for name, _, default in old):
        return  # Only the library could ever make this call.
    before = {name for name, _, _ in old}
    for name, kind, default in new:
        if name not in before and default == "required" and not kind.startswith("VAR_"):
            yield f"now needs {name}"


def test_every_name_takes_its_arguments():
    now, faults = interface.public_names(), []
    for name, old in pinned("names"):
        if name not in now:
            faults.append(f"{name} is gone")
        elif old is not None:
            faults += [f"{name} {fault}" for fault in breaks(old, now[name] or [])]
    assert faults == []


@pytest.mark.parametrize(
    "new",
    [
        [["x", "POSITIONAL_OR_KEYWORD", "required"]],
        [["x", "KEYWORD_ONLY", "required"], ["n", "KEYWORD_ONLY", "1"]],
        [["x", "POSITIONAL_OR_KEYWORD", "required"], ["n", "KEYWORD_ONLY", "2"]],
        [["y", "POSITIONAL_OR_KEYWORD", "required"], ["n", "KEYWORD_ONLY", "1"]],
        [
            ["x", "POSITIONAL_OR_KEYWORD", "required"],
            ["n", "KEYWORD_ONLY", "1"],
            ["_new", "KEYWORD_ONLY", "required"],
        ],
    ],
)
def test_each_kind_of_break_is_seen(new):
    old = [["x", "POSITIONAL_OR_KEYWORD", "required"], ["n", "KEYWORD_ONLY", "1"]]
    assert list(breaks(old, new))
    assert not list(breaks(old, [*old, ["bounds", "KEYWORD_ONLY", "None"]]))


@pytest.mark.parametrize(("command", "old"), pinned("flags"))
def test_every_command_takes_its_flags(command, old):
    now = interface.command_flags()[command]
    for flag, was in old.items():
        assert now[flag]["nargs"] in (was["nargs"], *WIDER_COUNTS.get(was["nargs"], ())), flag
        assert was["required"] or not now[flag]["required"], flag
        if now[flag]["choices"]:
            assert was["choices"], flag
            assert set(was["choices"]) <= set(now[flag]["choices"]), flag
    assert [flag for flag in now.keys() - old.keys() if now[flag]["required"]] == []
