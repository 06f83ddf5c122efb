"""A lazy scan: how any of its rows are read, and which of them stand for the whole."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from l2l0ops._arrays import Array
from l2l0ops.slabs.scans import across_rows
from l2l0ops.slabs.volume import Volume
from l2l0ops.tomography.coverage import select_rows
from l2l0ops.tomography.geometry import sinogram_shape
from l2l0ops.tomography.iterative.field import Field, with_engine
from l2l0ops.tomography.preprocessing.air import Air
from l2l0ops.tomography.preprocessing.pipeline import prepare
from l2l0ops.tomography.preprocessing.reading import read_measurement
from l2l0ops.tomography.preprocessing.scan import Scan, Settings
from l2l0ops.tomography.preprocessing.tilt import Tilt
from l2l0ops.tomography.preprocessing.unusable import Unusable

if TYPE_CHECKING:
    import xarray as xr

#: What holds less than this share of the object's typical energy sees too little to judge by.
BUSY = 0.2


@dataclass(frozen=True, eq=False)
class Reader:
    """The labels of a (row, angle, column[, channel]) sinogram, and the arguments that go with it.

    It holds no samples, so it travels to the workers.
    """

    labels: "xr.Dataset"
    sizes: Mapping[Any, int]
    angles: ArrayLike | None = None
    center: float | None = None
    geometry: dict[str, Any] | None = None
    weighting: str | None = None
    engine: str = "auto"

    @classmethod
    def of(cls, sinogram: "xr.DataArray", *arguments: Any) -> "Reader":
        labels = sinogram.coords.to_dataset().compute().assign_attrs(sinogram.attrs)
        reader = cls(labels, dict(sinogram.sizes), *arguments)
        # Any doubt of the angles' unit is voiced now, and not again for each block.
        orbit = reader.blank().orbit
        return reader if orbit is None else replace(reader, angles=orbit.angles)

    @property
    def rows(self) -> int:
        return self.sizes["row"]

    def read(self, rows: Sequence[int], values: Array, weights: Array | None = None) -> Scan:
        """The scan of these rows, with nothing corrected. Its geometry takes them as adjacent."""
        import xarray as xr

        labels = self.labels.isel(row=list(rows), missing_dims="ignore")
        attrs = dict(labels.attrs)
        geometry = self.geometry
        if geometry is not None:
            if (stated := sinogram_shape(geometry)[0]) != self.rows:
                raise ValueError(f"geometry has {stated} detector rows, but sinogram {self.rows}")
            geometry = select_rows(geometry, range(rows[0], rows[0] + len(rows)))
        elif len(rows) < self.rows:
            attrs["center_row"] = attrs.get("center_row", (self.rows - 1) / 2) - rows[0]
        # The survey has warned once of all samples that are not finite.
        known = np.isfinite(values)
        sinogram = xr.DataArray(
            np.where(known, values, 0), labels.coords, [*self.sizes], None, attrs
        )
        channel = 3 if values.ndim == 4 else None
        weighting = self.weighting or weights
        scan = read_measurement(sinogram, self.angles, self.center, geometry, weighting, channel)
        scan.values[np.moveaxis(~known.reshape(*known.shape[:3], -1), -1, 0)] = np.nan
        return replace(scan, engine=self.engine)

    def blank(self) -> Scan:
        """`whole`, before anything is read or found. It shows most mistakes in the arguments."""
        rows = range(2)
        zeros = np.zeros((len(rows), *[*self.sizes.values()][1:]), np.float32)
        return self.whole(self.read(rows, zeros))

    def with_engine(self, field: Field | dict[str, Any], engine: str) -> "Reader":
        """A reader whose scans use ``engine``, which must suit them on that ``field``."""
        return replace(self, engine=with_engine(self.blank(), field, engine).engine)

    def whole(self, sample: Scan) -> Scan:
        """The geometry of all rows, with the findings of a ``sample`` of them, and no samples."""
        attrs = {name: each for name, each in sample.attrs.items() if name != "center_row"}
        center_row = self.labels.attrs.get("center_row")
        attrs |= {} if center_row is None else {"center_row": center_row}
        empty = sample.values[:, :0].copy()
        weights = None if sample.weights is None else empty
        whole = replace(sample, values=empty, weights=weights, attrs=attrs)
        if sample.orbit is None:
            assert self.geometry is not None
            return replace(whole, proj_geom=self.geometry)
        orbit = replace(sample.orbit, center_row=center_row)
        return replace(whole, orbit=orbit, proj_geom=orbit.proj_geom(self.rows, empty.shape[-1]))

    def as_recorded(self, whole: Scan, attrs: Mapping[str, Any]) -> Scan:
        """``whole``, with the axis where the finished slabs of a store have it."""
        if whole.orbit is None or "center" not in attrs:
            return whole
        center = float(attrs["center"])
        return self.whole(replace(whole, orbit=replace(whole.orbit, center=center))).with_attrs(
            center=center
        )


def energies(slab: Array) -> Array:
    """For each row, the sum of its squared line integrals: how much of the object it sees."""
    return np.nansum(slab.reshape(len(slab), -1).astype(float) ** 2, axis=1)


def busy_rows(energy: Array) -> Array:
    """The rows that see much of the object, or all if none does."""
    energy = ndimage.median_filter(energy, 3, mode="mirror")  # One faulty row is no object.
    typical = np.average(energy, weights=energy) if energy.any() else 0
    return np.flatnonzero(energy >= BUSY * typical)


def busy_band(attrs: Mapping[str, float], energy: Array, count: int) -> range:
    """Of the runs of rows that see much of the object, the one nearest the source's level."""
    count = min(count, len(energy))
    starts = busy_rows(np.convolve(energy, np.ones(count), "valid"))
    level = attrs.get("center_row", (len(energy) - 1) / 2)
    start = int(starts[np.argmin(np.abs(starts + (count - 1) / 2 - level))])
    return range(start, start + count)


def levelled(volume: Volume, reader: Reader, settings: Settings, rows: Sequence[int]) -> Scan:
    """These rows, after the steps that ask nothing of their geometry."""
    values = volume.data.data[list(rows)].compute()
    if not np.isfinite(values).any():
        return reader.read(rows, values)
    return prepare(reader.read(rows, values), settings, steps=(Unusable, Air))


def upright(
    volume: Volume, reader: Reader, energy: Array, settings: Settings
) -> tuple[Volume, Reader]:
    """The scan with any lean of its axis taken out. No block of rows could do that alone."""
    orbit = reader.blank().orbit
    if not settings.align or orbit is None or orbit.motion is not None or orbit.roll or orbit.tilt:
        return volume, reader

    def read(part: slice) -> Array:
        return levelled(volume, reader, settings, range(reader.rows)[part]).values

    tilt = Tilt.in_rows(read, np.sqrt(energy), reader.sizes["column"], orbit)
    if tilt is None:
        return volume, reader
    level = orbit.level_row(reader.rows)

    def straightened(data: "xr.DataArray") -> "xr.DataArray":
        overlap = tilt.rows_needed(reader.sizes["column"])
        return across_rows(data, lambda part, rows: tilt.straightened(part, rows - level), overlap)

    weights = volume.weights
    if weights is not None:
        weights = straightened(volume.data.copy(data=weights)).fillna(0).clip(0).data
    attrs = reader.labels.attrs
    lines = [*attrs.get("corrections", "").splitlines(), tilt.sentence(attrs)]
    labels = reader.labels.assign_attrs(corrections="\n".join(filter(None, lines)))
    straight = replace(volume, data=straightened(volume.data), weights=weights)
    return straight, replace(reader, labels=labels)
