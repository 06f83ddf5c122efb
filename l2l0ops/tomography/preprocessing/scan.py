"""A scan on its way through the steps, and what a step may find in it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from l2l0ops._misfit import Misfit, users_stacklevel
from l2l0ops.tomography.geometry import read_views

from .orbit import Orbit

Attrs = Mapping[str, Any]
OpenBeam = Literal["auto", "flats"] | float | slice


@dataclass(frozen=True)
class Settings:
    """Which defects to look for.

    Attributes
    ----------
    open_beam
        As in `reconstruct`, but a number is always a line integral.
    align
        Whether to look for views that moved, and for an axis that leans.
    is_whole
        Whether the scan has all of the detector's rows. A block of them cannot be turned alone.
    """

    open_beam: OpenBeam = "auto"
    rings: bool = True
    align: bool = True
    outliers: bool = True
    is_whole: bool = True


class Removed(NamedTuple):
    """What a correction took out of the data, for the report.

    Attributes
    ----------
    values
        One for each view or for each column, as ``along`` says. For samples that were masked, the
        (view, column) of each, with NaN for all views or all columns.
    is_length
        Whether they are in detector pixels, and not line integrals.
    """

    name: str
    along: Literal["view", "column", "sample"]
    values: NDArray[np.floating]
    is_length: bool = False


class Finding:
    """What a step found. A step is a subclass that overrides `find`, and what else it needs.

    In the methods that make text, ``attrs`` relate the scan's pixels to those of the file.
    """

    #: A sentence for a paper, if the step corrected something. See `l2l0ops.recipes.methods`.
    method: ClassVar[str] = ""

    @classmethod
    def find(cls, scan: "Scan", settings: Settings) -> Self | None:
        """Look at the scan, and leave it unchanged. None means that it needs nothing."""
        raise NotImplementedError

    @classmethod
    def find_in_block(cls, block: "Scan", settings: Settings, sample: Self | None) -> Self | None:
        """The finding for a block of rows, given that for a sample of the scan's rows."""
        return sample

    def apply(self, scan: "Scan") -> "Scan":
        """The corrected scan. It takes over the samples of ``scan``, which is then spent."""
        return scan

    def sentence(self, attrs: Attrs) -> str | None:
        """What was corrected."""
        return None

    def doubt(self, attrs: Attrs) -> str | None:
        """What the data could not decide, with the setting that does."""
        return None

    def misfit(self, attrs: Attrs) -> Misfit | None:
        """What is wrong with the data or the arguments, and was not the step's to correct."""
        return None

    def removed(self) -> Removed | None:
        return None


@dataclass(frozen=True)
class Remark(Finding):
    """A finding that is only its text."""

    corrected: str | None = None
    doubted: str | None = None

    def sentence(self, attrs: Attrs) -> str | None:
        return self.corrected

    def doubt(self, attrs: Attrs) -> str | None:
        return self.doubted


_Kind = TypeVar("_Kind", bound=Finding)


@dataclass(frozen=True, eq=False)
class Scan:
    """Line integrals in single precision, as (channel, row, view, column).

    Attributes
    ----------
    values
        NaN where masked. A 2D ``proj_geom`` applies to every row.
    weights
        In the same shape, or None for all ones.
    has_rows, channel
        Whether the result has a z axis, and the index of the input's channel axis, if any.
    row_pitch
        The distance between the slices of a 2D ``proj_geom``, in pixels.
    is_mirrored
        Whether y is reversed in a 3D ``proj_geom``, so that slices look like 2D images.
    attrs
        What is known about the scan, which its image inherits.
    orbit
        What ``proj_geom`` was made from. None for the user's own, which is taken as exact.
    findings
        Of the steps that it has been through, in order.
    engine
        What projects and back-projects it, as in `fbp`.
    """

    values: NDArray[np.float32]
    weights: NDArray[np.float32] | None
    proj_geom: dict[str, Any]
    has_rows: bool
    channel: int | None
    row_pitch: float = 1.0
    is_mirrored: bool = False
    attrs: Attrs = field(default_factory=dict)
    orbit: Orbit | None = None
    findings: tuple[Finding, ...] = ()
    engine: str = "auto"

    @property
    def is_moving(self) -> bool:
        """Whether ``proj_geom`` holds movements that the scan's labels record."""
        return self.orbit is not None and self.orbit.motion is not None

    @property
    def axis_column(self) -> float:
        """Where the origin typically falls on the detector."""
        axis = read_views(self.proj_geom).matrices()[:, -2:, -1]
        return float(np.median(axis[:, 0] / axis[:, 1]))

    @property
    def corrections(self) -> list[str]:
        return [text for each in self.findings if (text := each.sentence(self.attrs))]

    @property
    def misfits(self) -> tuple[Misfit, ...]:
        return tuple(misfit for each in self.findings if (misfit := each.misfit(self.attrs)))

    @property
    def doubts(self) -> list[str]:
        return [text for each in self.findings if (text := each.doubt(self.attrs))]

    def described(self) -> dict[str, Any]:
        """``attrs``, with a line in ``corrections`` for each."""
        lines = "\n".join(self.corrections)
        return {**self.attrs, "corrections": lines} if lines else dict(self.attrs)

    def finding(self, kind: type[_Kind]) -> _Kind | None:
        return next((each for each in self.findings if isinstance(each, kind)), None)

    def with_finding(self, finding: Finding) -> "Scan":
        return replace(self, findings=(*self.findings, finding))

    def with_attrs(self, **attrs: object) -> "Scan":
        return replace(self, attrs={**self.attrs, **attrs})

    def with_orbit(self, **changes: Any) -> "Scan":
        """The scan with these fields of its orbit changed. The user's own geometry stays."""
        if self.orbit is None:
            return self
        orbit = replace(self.orbit, **changes)
        _, rows, _, columns = self.values.shape
        return replace(self, orbit=orbit, proj_geom=orbit.proj_geom(rows, columns))


def warn_of_doubts(scan: Scan) -> None:
    """For the doors, which call it once for a whole scan."""
    for doubt in scan.doubts:
        warnings.warn(doubt, stacklevel=users_stacklevel())


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count} {noun}{'s' * bool(count != 1)}"


def in_file(attrs: Attrs, column: float, length: float) -> tuple[float, float]:
    """A column and a length as the file counts them, if a command has cropped or binned it."""
    step = float(attrs.get("bin", 1))
    position = float(attrs.get("first_column", 0)) + step * float(column) + (step - 1) / 2
    if "reversed_columns" in attrs:  # How many the file has.
        position = attrs["reversed_columns"] - 1 - position
    return position, step * float(length)
