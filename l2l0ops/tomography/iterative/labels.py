"""From a solution on a grid to the image that `reconstruct` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from l2l0ops.tomography.geometry import grid_coordinates
from l2l0ops.tomography.preprocessing.scan import Scan
from l2l0ops.tuning.parameters import Parameters, recorded
from l2l0ops.tuning.samples import is_labelled


@dataclass(frozen=True, eq=False)
class ScanLabels:
    """What a reconstruction inherits from ``source``, the user's sinogram, and from its grid."""

    source: Any
    scan: Scan
    vol_geom: dict[str, Any]

    def present(self, x: NDArray[Any], parameters: Parameters) -> Any:
        """``x`` with its channels last, and with labels if the source has any."""
        source = self.source
        scan = self.scan
        image = x if scan.channel is None else np.moveaxis(x, 0, -1)
        if not is_labelled(source):
            return image
        coordinates = grid_coordinates(self.vol_geom)
        if scan.is_mirrored:
            coordinates["y"] = -coordinates["y"]
        if scan.has_rows and "z" not in coordinates:
            rows, pixel = len(image), abs(np.diff(coordinates["x"][:2]).sum()) or 1.0
            coordinates = {
                "z": (np.arange(rows) - (rows - 1) / 2) * scan.row_pitch * pixel
            } | coordinates
        unit = "mm" if "cell_width" in scan.attrs else "pixel"
        coords: dict[Any, Any] = {
            dim: (dim, at, {"units": unit}) for dim, at in coordinates.items()
        }
        dims = list(coordinates)
        if scan.channel is not None:
            dims.append(source.dims[scan.channel])
            coords |= {dim: source[dim].variable for dim in dims[-1:] if dim in source.coords}
        if "row" in source.coords and "z" in dims and source["row"].size == len(image):
            coords["row"] = ("z", source["row"].values)
        attrs = {key: value for key, value in scan.described().items() if key != "quantity"}
        attrs = recorded(attrs | {"units": f"1/{unit}"}, parameters)
        return type(source)(image, coords, dims, "image", attrs)
