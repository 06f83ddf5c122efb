"""The movements that a scan's labels record, checked against its views."""

from dataclasses import dataclass
from typing import Self

from .motion import confirmed_signs
from .scan import Attrs, Finding, Scan, Settings


@dataclass(frozen=True)
class RecordedMotion(Finding):
    """The factors that the recorded movements need, across the axis and along it."""

    across: int
    axial: int

    @classmethod
    def find(cls, scan: Scan, settings: Settings) -> Self | None:
        if scan.orbit is None or scan.orbit.motion is None:
            return None
        signs = confirmed_signs(scan.orbit.motion, scan.values[0], scan.orbit.angles)
        return None if signs == (1, 1) else cls(*signs)

    def apply(self, scan: Scan) -> Scan:
        if scan.orbit is None or scan.orbit.motion is None:
            return scan
        return scan.with_orbit(motion=scan.orbit.motion.scaled(self.across, self.axial))

    def sentence(self, attrs: Attrs) -> str:
        return "\n".join(
            f"the recorded movement {direction} the axis was "
            f"{'reversed' if sign else 'left out'}, as the views demand"
            for direction, sign in (("across", self.across), ("along", self.axial))
            if sign != 1
        )
