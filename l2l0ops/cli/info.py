"""``l2l0ops info``: show what a file holds, and what was assumed in reading it."""

import argparse
from typing import Any

from l2l0ops.cli.scan_options import add_scan_options, scan_keywords


def add_parser(subparsers: Any) -> None:
    """Add the ``info`` command."""
    parser = subparsers.add_parser(
        "info",
        help="show what a scan or an image holds, and what is assumed about it",
        description="Show what a scan or an image holds, and what is assumed about it. "
        "A TIFF or npy file is taken for an image unless a scan option is given.",
    )
    parser.add_argument("file", metavar="FILE", help="a file, a folder or a pattern")
    add_scan_options(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> None:
    """Print the description of ``args.file``."""
    from l2l0ops.io._describe import describe

    print(describe(args.file, scan_keywords(args)))
