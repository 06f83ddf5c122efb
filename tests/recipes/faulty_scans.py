"""A phantom's exact scan, for tests that spoil it as beamlines do."""

import numpy as np

import l2l0ops as lo
from l2l0ops.tomography.phantom import random_phantom
from l2l0ops.tomography.preprocessing.pipeline import prepare
from l2l0ops.tomography.preprocessing.reading import read_measurement
from l2l0ops.tomography.preprocessing.scan import Settings


def half_turn(views):
    return np.arange(views) * np.pi / views


def phantom(size, seed=4, rows=None):
    """An object that leaves air on both sides of ``size`` columns."""
    return random_phantom(lo.Grid((rows,) * bool(rows) + (int(0.8 * size),) * 2), seed=seed)


def exact_scan(size=96, views=60, seed=4, **beam):
    """Line integrals that peak at 2, and the image that they are of."""
    body = phantom(size, seed)
    sinogram = body.sinogram(lo.ParallelBeam(half_turn(views), columns=size, **beam))
    scale = 2 / sinogram.max()
    return scale * sinogram, scale * body.image(lo.Grid((size, size)))


def noisy(values, deviation=0.005, seed=0):
    return np.random.default_rng(seed).normal(values, deviation)


def measured(sinogram, angles=None, center=None, **settings):
    """The scan as the recipe has it before any solve."""
    angles = half_turn(len(sinogram)) if angles is None else angles
    return prepare(read_measurement(sinogram, angles, center), Settings(**settings))


def percent(image, truth):
    return 100 * np.linalg.norm(np.squeeze(np.asarray(image)) - truth) / np.linalg.norm(truth)


def moved_scan(shifts, body, columns=96):
    """Exact views, each with its own centre."""
    views = [
        body.sinogram(lo.ParallelBeam([angle], columns=columns, center=(columns - 1) / 2 + shift))
        for angle, shift in zip(half_turn(len(shifts)), shifts, strict=True)
    ]
    return np.vstack(views)


def beyond_translation(shifts):
    """A shift that follows cos θ or sin θ only moves the object."""
    angles = half_turn(len(shifts))
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return shifts - waves @ np.linalg.lstsq(waves, shifts)[0]
