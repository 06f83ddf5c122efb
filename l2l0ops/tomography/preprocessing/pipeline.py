"""The steps that a scan goes through, in order. To add one, write a `Finding` and list it here."""

from collections.abc import Sequence

from .air import Air, NoLogarithm
from .alignment import Lifts, Shifts
from .bands import Bands
from .center import Center
from .noise import ScanNoise
from .outliers import BadPixels, Zingers
from .plate import Plate
from .recorded_motion import RecordedMotion
from .scan import Finding, Scan, Settings
from .stripes import Stripes
from .tilt import Tilt
from .tilt_axis import TiltAxis
from .unusable import Unusable

STEPS: tuple[type[Finding], ...] = (
    Unusable,
    ScanNoise,
    Zingers,
    NoLogarithm,
    Air,
    RecordedMotion,
    TiltAxis,
    Lifts,
    Tilt,
    Center,
    Shifts,
    Bands,
    BadPixels,
    Stripes,
    Plate,
)


def prepare(
    scan: Scan,
    settings: Settings,
    sample: Scan | None = None,
    steps: Sequence[type[Finding]] = STEPS,
) -> Scan:
    """``scan`` after each step. Its samples are corrected in place, so there is no second copy.

    If ``scan`` is a block of rows, ``sample`` is some other rows that were prepared before. What
    holds for all rows is then taken from its findings, and its samples are not needed.
    """
    for step in steps:
        if sample is None:
            finding = step.find(scan, settings)
        else:
            finding = step.find_in_block(scan, settings, sample.finding(step))
        if finding is not None:
            scan = finding.apply(scan).with_finding(finding)
    return scan.with_attrs(remove_rings=int(settings.rings))  # netCDF has no booleans.
