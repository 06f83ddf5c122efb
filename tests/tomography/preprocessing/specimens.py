"""Exact scans of many kinds of object, with no fault or with one, from a seed."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from l2l0ops.tomography.geometry import default_grid, read_grid, read_views
from l2l0ops.tomography.preprocessing.orbit import Orbit

FAMILIES = ("smooth", "graded", "concentric", "off-centre", "textured", "sparse", "wide")
MORE_FAMILIES = ("spiral", "lattice", "blades", "shells", "holder")
DEFECTS = (
    "stripes",
    "lone stripes",
    "band",
    "bright flats",
    "drift",
    "flicker",
    "zingers",
    "dead pixel",
    "blank views",
    "jitter",
)


class Body(NamedTuple):
    """An ellipsoid, or a Gaussian with these deviations. Vectors are (z, y, x), in pixels."""

    value: float
    center: np.ndarray
    axes: np.ndarray
    turn: float = 0.0
    gradient: tuple = (0.0, 0.0, 0.0)
    is_soft: bool = False

    def in_unit_ball(self, vectors):
        cos, sin = np.cos(self.turn), np.sin(self.turn)
        return vectors @ np.array([[1, 0, 0], [0, cos, sin], [0, -sin, cos]]) / self.axes

    def at(self, points):
        square = np.sum(self.in_unit_ball(points - self.center) ** 2, axis=-1)
        if self.is_soft:
            return self.value * np.exp(-square / 2)
        return (square <= 1) * (self.value + (points - self.center) @ self.gradient)

    def along(self, points, directions):
        start, step = self.in_unit_ball(points - self.center), self.in_unit_ball(directions)
        speed = np.sum(step**2, axis=-1)
        nearest = -np.sum(start * step, axis=-1) / speed
        miss = np.sum(start**2, axis=-1) - speed * nearest**2
        if self.is_soft:
            return self.value * np.exp(-miss / 2) * np.sqrt(2 * np.pi / speed)
        slope = (points - self.center) @ self.gradient + nearest * (directions @ self.gradient)
        return 2 * np.sqrt(np.maximum(1 - miss, 0) / speed) * (self.value + slope)


def bodies_of(family, radius, rng):
    """An object within ``radius`` of the axis, unless it is a wide one."""

    def place(farthest, nearest=0.0):
        bearing = rng.uniform(0, 2 * np.pi)
        distance = np.sqrt(rng.uniform(nearest**2, farthest**2))
        return np.array(
            [rng.uniform(-2, 2), distance * np.sin(bearing), distance * np.cos(bearing)]
        )

    def rod(value, center, size, oval=0.0, **more):
        axes = np.array([rng.uniform(4, 12) * max(size, 3), size, size * (1 - oval * rng.random())])
        return Body(value, center, axes, rng.uniform(0, np.pi), **more)

    def grains(count, within, sizes, about=0):
        values = rng.choice([-0.5, 0.6, 1.5], count)
        return [rod(v, about + place(within), rng.uniform(*sizes), 0.5) for v in values]

    if family == "smooth":
        sizes = rng.uniform(0.1, 0.27, rng.integers(1, 4)) * radius
        return [
            rod(rng.uniform(0.4, 1), place(radius - 3.5 * s), s, 0.4, is_soft=True) for s in sizes
        ]
    if family == "graded":
        size = rng.uniform(0.6, 0.93) * radius
        slope = place(0.9, 0.3) * [0, 1, 1] / size
        return [rod(1, place(radius - size), size, rng.choice([0, 0.3]), gradient=slope)]
    if family == "concentric":
        center = place(rng.choice([0, 0.7, 2]))
        sizes = np.sort(rng.uniform(2, radius - 2, rng.integers(2, 12)))[::-1]
        steps = np.diff(rng.uniform(0, 1, len(sizes)) + np.eye(len(sizes))[0] / 2, prepend=0)
        return [Body(v, center, np.array([1e4, s, s])) for v, s in zip(steps, sizes, strict=True)]
    if family == "off-centre":
        size = rng.uniform(0.2, 0.5) * radius
        center = place(radius - size, (radius - size) / 2)
        return [rod(1, center, size, 0.2), *grains(3, size / 2, (1.5, size / 4 + 1.5), center)]
    if family == "textured":
        return [rod(1.5, place(2), radius - 3, 0.1), *grains(60, 0.75 * radius, (0.8, 3))]
    if family == "sparse":
        count = rng.integers(1, 10)
        return [
            rod(rng.uniform(0.5, 1), place(radius - 3), rng.uniform(0.6, 2.5)) for _ in range(count)
        ]
    if family == "spiral":
        turns = np.sqrt(np.linspace(0.02, 1, 50)) * rng.uniform(2, 4) * 2 * np.pi
        places = (
            (radius - 4) * turns / turns[-1] * np.array([0 * turns, np.sin(turns), np.cos(turns)])
        )
        return [rod(1, at, rng.uniform(2, 3)) for at in places.T]
    if family == "lattice":
        ticks = np.linspace(-0.55, 0.55, rng.integers(3, 7)) * radius
        holes = [rod(-1, np.array([0, y, x]), radius / 14) for y in ticks for x in ticks]
        return [rod(1.2, place(1), radius - 1), *holes]
    if family == "blades":
        sizes = [[1e4, rng.uniform(0.6, 2), rng.uniform(0.3, 0.6) * radius] for _ in range(4)]
        return [Body(1, place(0.4 * radius), np.array(s), rng.uniform(0, np.pi)) for s in sizes]
    if family == "shells":
        center, size = place(3), rng.uniform(0.15, 0.25) * radius
        return [
            rod(v, center, k * size, is_soft=True) for v, k in ((1, 1), (-0.9, 0.6), (0.5, 0.2))
        ]
    if family == "holder":
        return [rod(rng.uniform(0.003, 0.05), place(1), radius + 1), *grains(3, radius / 3, (3, 8))]
    size = rng.uniform(1.15, 2.2) * radius
    return [rod(1, place(4), size, 0.25), *grains(12, 0.7 * size, (2, radius / 5))]


@dataclass(frozen=True)
class Specimen:
    """An object with a scanner, and the noise of its scan."""

    name: str
    bodies: list
    orbit: Orbit
    rows: int
    columns: int
    noise: float
    blur: float
    seed: int

    @classmethod
    def drawn(cls, seed, families=FAMILIES):
        rng = np.random.default_rng(seed)
        family = families[seed % len(families)]
        beam = str(rng.choice(["parallel", "fan", "cone"], p=[0.5, 0.35, 0.15]))
        columns = int(rng.integers(48, 64) if beam == "cone" else rng.integers(64, 129))
        distance = rng.uniform(2.5, 6) * columns
        is_full = rng.random() < 0.5
        fan = 0 if beam == "parallel" else 2 * np.arctan(columns / 2 / distance)
        arc = 2 * np.pi if is_full else np.pi + fan
        views = int(rng.integers(40, 130) * arc / np.pi)
        angles = rng.choice([0, rng.uniform(0, np.pi)]) + np.arange(views) * arc / views
        center = (columns - 1) / 2 + rng.choice([0, rng.uniform(-2, 2)])
        orbit = Orbit(angles, center, beam=beam, source_origin=distance)
        blur = float(rng.choice([0, 0, 0.7, 1.5]))
        noise = 10 ** rng.uniform(-2.5, -1.6)
        name = f"{family}, {beam}, {'full' if is_full else 'half'} turn"
        bodies = bodies_of(family, 0.46 * columns - 2, rng)
        is_volume = beam == "parallel" and columns < 76 and not is_full
        rows = 6 if beam == "cone" else 24 if is_volume else 1
        return cls(name, bodies, orbit, rows, columns, noise, blur, seed)

    def exact(self, shifts=None):
        """(row, view, column) line integrals, from three rays through each pixel."""
        proj_geom = replace(self.orbit, shifts=shifts).proj_geom(self.rows, self.columns)
        views = read_views(proj_geom)
        total = 0
        for offset in (-1 / 3, 0, 1 / 3):
            moved = replace(views, corner=views.corner + offset * views.steps[:, -1])
            points, directions = (_in_3d(np.moveaxis(part, 0, -1)) for part in moved.rays())
            directions = directions / np.linalg.norm(directions, axis=-1, keepdims=True)
            total = total + sum(body.along(points, directions) for body in self.bodies) / 3
        return np.reshape(total, (len(views), self.rows, self.columns)).swapaxes(0, 1)

    def image(self):
        grid = read_grid(default_grid(self.orbit.proj_geom(self.rows, self.columns)))
        points = _in_3d(np.stack(np.meshgrid(*grid.coordinates(), indexing="ij"), axis=-1))
        offsets = [(0, y / 3, x / 3) for y in (-1, 0, 1) for x in (-1, 0, 1)]
        return np.mean([sum(body.at(points + at) for body in self.bodies) for at in offsets], 0)

    def scan(self, defect=None):
        """The labelled sinogram, which peaks at 2, and the factor that this puts on `image`."""
        rng = np.random.default_rng([self.seed, 1])
        angles = self.orbit.angles
        noise = rng.normal(size=(self.rows, len(angles), self.columns))
        if self.blur:
            noise = ndimage.gaussian_filter1d(noise, self.blur, mode="wrap")
        exact = self.exact()
        scale = 2 / exact.max()
        if defect == "jitter":  # A shift that follows cos θ or sin θ would only move the object.
            shifts = rng.normal(0, rng.uniform(0.5, 1.5), len(angles))
            waves = np.column_stack([np.cos(angles), np.sin(angles)])
            exact = self.exact(shifts - waves @ np.linalg.lstsq(waves, shifts)[0])
        values = scale * exact + 2 * self.noise * noise / noise.std()
        _spoil(values, defect, rng)
        attrs = {"beam": self.orbit.beam}
        if self.orbit.beam != "parallel":
            attrs |= {"cell_width": 1, "source_origin": self.orbit.source_origin}
            attrs |= {"origin_detector": 0}
        labels = {"angle": angles}
        return xr.DataArray(values, labels, ("row", "angle", "column"), attrs=attrs), scale


def _in_3d(vectors):
    return np.pad(vectors, [(0, 0)] * (vectors.ndim - 1) + [(3 - vectors.shape[-1], 0)])


def _spoil(values, defect, rng):
    rows, views, columns = values.shape
    inner = rng.permutation(np.arange(columns // 8, columns - columns // 4))
    if defect == "stripes":
        values += rng.normal(0, rng.uniform(0.01, 0.04), (rows, 1, columns))
    elif defect == "lone stripes":
        values[..., inner[:3]] += rng.uniform(0.08, 0.3, 3) * rng.choice([-1, 1], 3)
    elif defect == "band":
        values[..., inner[0] : inner[0] + rng.integers(2, 7)] += rng.uniform(0.08, 0.2)
    elif defect == "bright flats":
        values += rng.uniform(0.1, 0.7)
    elif defect == "drift":
        values += np.linspace(0, rng.uniform(0.1, 0.3), views)[:, None]
    elif defect == "flicker":
        values += rng.normal(0, rng.uniform(0.03, 0.1), (views, 1))
    elif defect == "zingers":
        values -= (rng.random(values.shape) < 0.002) * rng.uniform(0.7, 3, values.shape)
    elif defect == "dead pixel":
        values[..., inner[0]] = 6
    elif defect == "blank views":
        blank = rng.choice(views, 2, replace=False)
        values[:, blank] = rng.normal(8, 1, (rows, 2, columns))
