"""The command line. Nothing heavy is imported until a command runs, so ``--help`` is instant."""

import argparse
import io
import json
import logging
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from l2l0ops.cli import demo, fbp, images, info, paper, reconstruct

# What bad input or a bad environment raises. Anything else is a bug, and keeps its traceback.
_EXPECTED = (ImportError, MemoryError, OSError, TypeError, ValueError)
_INTERRUPTED = 130


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="l2l0ops",
        description="Edge-preserving denoising, segmentation, deblurring and tomography.",
    )
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (demo, images, fbp, reconstruct, info, paper):
        command.add_parser(subparsers)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    args = build_parser().parse_args(arguments)
    logger, notices = logging.getLogger("l2l0ops"), logging.StreamHandler()
    level = logger.level
    logger.addHandler(notices)
    logger.setLevel(logging.INFO)
    output = getattr(args, "output", None)
    before = _stamp(output)
    # A file name that is not UTF-8 must not fail the line that says that it was written.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")
    show_warning, warnings.showwarning = warnings.showwarning, _show_warning
    try:
        args.run(args)
    except _EXPECTED as error:
        is_written = _stamp(output) not in (before, None)
        _say("error", f"{error}. {output} itself was written" if is_written else error)
        return 1
    except KeyboardInterrupt as interrupt:
        state = "nothing was written"
        if _stamp(output) not in (before, None):
            state = f"{output} was written, but perhaps not the pictures that go beside it"
        _say("interrupted", str(interrupt) or state)
        return _INTERRUPTED
    finally:
        warnings.showwarning = show_warning
        logger.removeHandler(notices)
        logger.setLevel(level)
    return 0


def _stamp(output: Path | str | None) -> tuple[int, int] | None:
    """What changes when a whole output is put in place."""
    if output is None:
        return None
    path = Path(output).expanduser()
    try:
        if (path / "zarr.json").is_file():
            path /= "zarr.json"
            if not json.loads(path.read_bytes())["attributes"]["complete"]:
                return None
        status = path.stat()
    except (OSError, ValueError, KeyError):
        return None
    return status.st_ino, status.st_mtime_ns


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _say("warning", message)


def _say(kind: str, message: object) -> None:
    print(f"l2l0ops: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)
