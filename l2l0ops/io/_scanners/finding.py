"""Recognise a scanner's header, on its own or in its folder."""

from pathlib import Path

from l2l0ops.io._errors import ContentError, reading
from l2l0ops.io._header import read_header
from l2l0ops.io._scanners import nikon, phoenix, skyscan
from l2l0ops.io._scanners.numbered import NoFramesError

SKYSCAN = "Bruker SkyScan"
MAKERS = {"Nikon": nikon, SKYSCAN: skyscan, "GE phoenix": phoenix}
_SUFFIXES = (".xtekct", ".xtekhelixct", ".log", ".pca")
_LARGEST_HEADER = 2**20


def maker_of(path: Path) -> str | None:
    """Return whose header a file is, if anyone's."""
    if path.stat().st_size > _LARGEST_HEADER:
        return None
    try:
        header = read_header(path)
    except ContentError:  # It is not text.
        return None
    return next((name for name, maker in MAKERS.items() if maker.recognises(header)), None)


def headers_in(folder: Path) -> list[Path]:
    files = [file for file in sorted(folder.iterdir()) if file.suffix.lower() in _SUFFIXES]
    files = [file for file in files if not file.name.startswith(".") and file.is_file()]
    # Any program may leave a log. The other suffixes mark a header even if it is damaged.
    return [file for file in files if file.suffix.lower() != ".log" or maker_of(file)]


def header_of(folder: Path) -> Path | None:
    """Return the one header whose projections are in ``folder``."""
    headers = headers_in(folder)
    if len(headers) > 1 or (headers and headers[0].stem.lower().endswith("_rec")):
        headers = [header for header in headers if _has_frames(header)]
    # Nikon's reconstruction writes a twin, with the axis that it found.
    stems = {header.stem.lower() for header in headers}
    headers = [header for header in headers if f"{header.stem.lower()}_recon" not in stems]
    # Connected scans are one, with a log for each part and perhaps one for them all.
    if len(headers) > 1 and all(map(_is_skyscan, headers)):
        sets = {tuple(skyscan.connected_logs(header)) for header in headers}
        headers = headers[:1] if len(sets) == 1 and sets != {()} else headers
    if len(headers) > 1:
        names = ", ".join(header.name for header in headers[:6])
        raise ContentError(f"holds {len(headers)} scanner headers ({names}); name one of them")
    return headers[0] if headers else None


def _is_skyscan(header: Path) -> bool:
    return maker_of(header) == SKYSCAN


def _has_frames(header: Path) -> bool:
    with reading(header):
        try:
            if maker := maker_of(header):
                MAKERS[maker].scan(header)
        except NoFramesError:
            return False
    return True
