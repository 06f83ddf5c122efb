"""The XML description of an OME-TIFF file."""

import dataclasses
import math
from xml.etree import ElementTree

from l2l0ops.io._errors import ContentError
from l2l0ops.io._notes import Notes
from l2l0ops.io._units import millimetres_in, seconds_in

# Each dimension's attribute for its step, and the unit that the schema gives it by default.
_STEPS = {
    "x": ("PhysicalSizeX", "µm"),
    "y": ("PhysicalSizeY", "µm"),
    "z": ("PhysicalSizeZ", "µm"),
    "time": ("TimeIncrement", "s"),
}


@dataclasses.dataclass(frozen=True)
class OmeImage:
    """One well, position or field of view."""

    name: str
    pixels: dict[str, str]

    def steps(self, notes: Notes) -> dict[str, float]:
        """Return the steps that the file gives, in mm and seconds."""
        found = {}
        for dim, (field, default) in _STEPS.items():
            step = float(self.pixels.get(field, 0))
            unit = self.pixels.get(f"{field}Unit", default)
            scale = seconds_in(unit) if dim == "time" else millimetres_in(unit)
            if not 0 < step < math.inf:
                continue
            if scale:
                found[dim] = step * scale
            elif unit != "pixel":
                notes.warn(f"{field} = {step:g} is not used, since its unit is {unit!r}")
        return found


def images(description: str) -> list[OmeImage]:
    """Return the images in the file's order."""
    try:
        root = ElementTree.fromstring(description)
    except ElementTree.ParseError as error:
        raise ContentError(f"its OME description is damaged ({error}); copy it again") from None
    return [
        OmeImage(image.get("Name", ""), pixels.attrib)
        for image in root.findall("{*}Image")
        for pixels in image.findall("{*}Pixels")
    ]
