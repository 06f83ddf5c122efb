"""Draw the manual's pictures from seeded simulations: ``python docs/pictures.py [NAME ...]``.

Each "after" is what the call or the command in its title gives. The pictures of the paper's
experiments come from ``l2l0ops paper``.
"""

import contextlib
import io
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pylops
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from PIL import Image
from scipy import ndimage
from skimage import data

import l2l0ops as lo
from l2l0ops.cli import main
from l2l0ops.tomography.phantom import Phantom, porous_phantom

FOLDER = Path(__file__).parent / "images"
PICTURES = {}
BLUE, RED = "#1f6fb2", "#c8372d"


def picture(draw):
    """Register a function of a random generator that returns a figure, or saves its own."""
    PICTURES[draw.__name__.replace("_", "-")] = draw
    return draw


def side_by_side(images, window=(-0.1, 1.1), **windows):
    """Images by their titles, on one grey scale unless ``first`` or ``last`` gives another."""
    figure = Figure((2.3 * len(images), 2.5), layout="constrained")
    scales = [window] * len(images)
    scales[0], scales[-1] = windows.get("first", window), windows.get("last", window)
    row = figure.subplots(1, len(images))
    for axes, (title, image), (low, high) in zip(row, images.items(), scales, strict=True):
        axes.imshow(np.asarray(image), cmap="gray", vmin=low, vmax=high)
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    return figure


def save(figure, path):
    """A PNG with a small palette, which keeps the repository light."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=min(100, 1000 / figure.get_figwidth()))
    image = Image.open(buffer).convert("RGB")
    is_grey = not np.ptp(np.asarray(image), axis=-1).any()
    image.quantize(64 if is_grey else 256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


# Images


def scene(size=96, shading=0.0):
    """Shapes with values from 0 to 1, drawn three times as finely and then averaged."""
    y, x = (np.indices((3 * size, 3 * size)) + 0.5) / (3 * size)
    image = 0.15 + shading * 0.5 * x
    disc = np.hypot(y - 0.33, x - 0.32) / 0.23
    image = np.where(disc < 1, 0.9 - shading * 0.6 * disc**2, image)
    image[(abs(y - 0.3) < 0.17) & (abs(x - 0.76) < 0.12)] = 0.55 - 0.5 * shading
    image[(y > 0.62) & (y < 0.92) & (abs(x - 0.27) < 0.65 * (y - 0.62))] = 0.7
    image[(abs(y - 0.76) < 0.15) & (x > 0.56) & (x < 0.94) & (np.sin(66 * x) > 0)] = 1.0
    return image.reshape(size, 3, size, 3).mean(axis=(1, 3))


def gaussian(width):
    point = np.pad([[1.0]], round(3 * width))
    return ndimage.gaussian_filter(point, width, mode="constant")


def solved(*terms, start=None):
    return lo.MMSubspace(lo.Objective(terms), preconditioner="auto").solve(start, niter=300).x


def fit_to(image):
    return lo.Term(pylops.Identity(image.shape), lo.LeastSquares(), y=image)


def total_variation(Op, strength):
    return lo.Term(Op, lo.Hyperbolic(0.001), weight=0.001 * strength, group_axis=0)


@picture
def denoise(rng):
    noisy = rng.normal(scene(shading=0.3), 0.12)
    return side_by_side({"Noisy": noisy, "denoise": lo.denoise(noisy)})


@picture
def deblur(rng):
    blurred = rng.normal(ndimage.gaussian_filter(scene(), 2), 0.01)
    return side_by_side({"Blurred": blurred, "deblur": lo.deblur(blurred, gaussian(2))})


@picture
def experts(rng):
    blurred = rng.normal(
        ndimage.gaussian_filter(data.chelsea()[70:198, 120:248, 1] / 200, 1.2), 0.02
    )
    images = {
        f'priors=["{name}"]': lo.deblur(blurred, gaussian(1.2), priors=[name])
        for name in ("tv", "experts")
    }
    return side_by_side({"Blurred": blurred} | images, window=(0, 1))


@picture
def segment(rng):
    noisy = rng.normal(scene(), 0.1)
    flat, details = lo.segment(noisy, full_output=True)
    return side_by_side({"Noisy": noisy, "segment": flat, "details.edges": ~details.edges})


@picture
def invert(rng):
    truth = scene(64)
    frequencies = abs(np.fft.fftfreq(64))
    lines = np.flatnonzero(rng.random(64) < 0.15 + np.exp(-((frequencies / 0.08) ** 2)))
    F = pylops.signalprocessing.FFT2D(truth.shape)
    Op = pylops.Restriction(truth.shape, lines, axis=0, dtype=complex) @ F
    Op = Op.toreal(forw=False, adj=True)
    y = Op @ truth + 0.01 * (rng.normal(size=(*Op.dimsd, 2)) @ [1, 1j])
    images = {f"Adjoint, {len(lines)} lines of 64": Op.H @ y, "invert": lo.invert(Op, y)}
    return side_by_side(images)


@picture
def strength(rng):
    noisy = rng.normal(scene(shading=0.3), 0.12)
    options = {"priors": ["tv", "hessian"]}
    return side_by_side(
        {
            f"strength {each}": lo.denoise(noisy, parameters={"strength": each}, **options)
            for each in (0.25, 1, 4)
        }
    )


@picture
def hot_pixels(rng):
    noisy = rng.normal(scene(64), 0.04)
    noisy[rng.random(noisy.shape) < 0.01] = 3
    return side_by_side({"Hot pixels": noisy, "denoise": lo.denoise(noisy)})


@picture
def correlated_noise(rng):
    noisy = scene() + ndimage.gaussian_filter(rng.normal(0, 0.25, (96, 96)), 0.8)
    return side_by_side({"Correlated noise": noisy, "denoise": lo.denoise(noisy)})


@picture
def wide_psf(rng):
    blurred = rng.normal(ndimage.gaussian_filter(scene(), 1.4), 0.01)
    given = {"noise": 0.01, "effort": 0.25}  # With a given noise, the recipe keeps a wrong PSF.
    return side_by_side(
        {
            "PSF too wide": lo.deblur(blurred, gaussian(2.2), parameters=given),
            'psf="gaussian"': lo.deblur(blurred, "gaussian"),
        }
    )


@picture
def narrow_psf(rng):
    blurred = rng.normal(ndimage.gaussian_filter(scene(), 2), 0.01)
    psfs = {"PSF too narrow": gaussian(1.0), 'psf="gaussian"': "gaussian"}
    return side_by_side({k: lo.deblur(blurred, psf, priors=["tv"]) for k, psf in psfs.items()})


@picture
def border(rng):
    blurred = rng.normal(ndimage.gaussian_filter(scene(shading=1), 1.5), 0.01)[12:76, 20:84]
    results = {
        f'boundary="{rule}"': lo.deblur(blurred, gaussian(1.5), boundary=rule, parameters=given)
        for rule, given in (("periodic", {"noise": 0.01, "effort": 0.25}), ("unknown", None))
    }
    return side_by_side(results)


@picture
def staircase(rng):
    noisy = rng.normal(scene(shading=1), 0.08)[:56, :56]
    G, H = lo.Differences(noisy.shape), lo.Hessian(noisy.shape)
    alone = solved(fit_to(noisy), total_variation(G, 0.12))
    both = solved(fit_to(noisy), total_variation(G, 0.02), total_variation(H, 0.08))
    return side_by_side({"Total variation": alone, "With the Hessian": both}, (0.1, 0.95))


@picture
def specks(rng):
    noisy = rng.normal(scene(64), 0.12)
    G = lo.Differences(noisy.shape)
    edges = lo.Term(G, lo.GemanMcClure(0.025), weight=0.03)
    convex = solved(fit_to(noisy), total_variation(G, 0.12))
    return side_by_side(
        {
            "Started from the data": solved(fit_to(noisy), edges, start=noisy),
            "Started from TV": solved(fit_to(noisy), edges, start=convex),
        }
    )


@picture
def checkerboard(rng):
    noisy = rng.normal(scene(48), 0.12)
    return side_by_side(
        {
            f'kind="{kind}"': solved(
                fit_to(noisy), total_variation(pylops.Gradient(noisy.shape, kind=kind), 0.12)
            )
            for kind in ("centered", "forward")
        }
    )


@picture
def potentials(rng):
    truth = np.repeat([0, 1, 0, 0.5, 0], [30, 12, 28, 20, 30]).astype(float)
    noisy = rng.normal(truth, 0.1)
    G = lo.Differences(truth.shape)
    convex = solved(fit_to(noisy), total_variation(G, 0.6))
    sharp = solved(fit_to(noisy), lo.Term(G, lo.GemanMcClure(0.02), weight=0.1), start=convex)

    figure = Figure((8, 2.6), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 1.8))
    t = np.linspace(-6, 6, 200)
    left.plot(t, np.hypot(1, t) - 1, BLUE, t, t**2 / (2 + t**2), RED)
    left.set(xlabel="difference / δ", ylabel="penalty", ylim=(0, 2.5))
    right.plot(noisy, ".", color="0.7", markersize=3)
    right.plot(truth, "k:", label="Truth")
    right.plot(convex, BLUE, label="Total variation (Hyperbolic)")
    right.plot(sharp, RED, label="l2-l0 (GemanMcClure)")
    right.legend(frameon=False, fontsize=9)
    return figure


# Scans, simulated with three rays to a detector pixel

ATTENUATION = 0.012  # Per pixel of a grid 192 wide, for a value of 1.


def turn(views, degrees=180):
    return np.radians(np.arange(views) * degrees / views)


def specimen(size):
    """An ellipse with inclusions: the value, y, x and half-axes of each, in radii of the grid."""
    parts = np.array(
        [
            [0.5, 0.0, 0.02, 0.74, 0.68],
            [0.4, 0.3, -0.22, 0.17, 0.17],
            [-0.5, -0.26, -0.27, 0.2, 0.1],
            [0.15, 0.22, 0.33, 0.12, 0.19],
            [-0.2, -0.47, 0.1, 0.09, 0.09],
            *([0.5, -0.08 - 0.1 * k, 0.1 + 0.12 * k, *[0.045 - 0.008 * k] * 2] for k in range(4)),
        ]
    )
    values, centers, axes = parts[:, 0], parts[:, 1:3] * size / 2, parts[:, 3:] * size / 2
    return Phantom(values, centers, np.eye(2) / axes[..., None])


def foam(size):
    return porous_phantom(lo.Grid((size, size), spacing=0.9), count=25)


def scan(angles, size=192, columns=None, center=None, phantom=specimen):
    columns = columns or size
    center = (columns - 1) / 2 if center is None else center
    beam = lo.ParallelBeam(angles, columns=3 * columns, cell_width=1 / 3, center=3 * center + 1)
    return ATTENUATION * phantom(size).sinogram(beam).reshape(len(angles), columns, 3).mean(axis=-1)


def counted(rng, sinogram, photons=1e5):
    return -np.log(np.maximum(rng.poisson(photons * np.exp(-sinogram)), 1) / photons)


def plain_fbp(sinogram, angles, center=None):
    size = sinogram.shape[-1]
    beam = lo.ParallelBeam(angles, columns=size, center=center)
    return lo.fbp(sinogram, lo.Grid((size, size)), beam, filter="hann")


def fbp_command(values, *flags, angles="0:180", quantity="line_integrals"):
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        source, output = f"{folder}/scan.npy", f"{folder}/image.npy"
        np.save(source, values)
        axes = "angle,column" if values.ndim == 2 else "angle,row,column"
        reading = ["--angles", angles, "--quantity", quantity, "--axes", axes]
        if main(["fbp", source, "-o", output, *reading, *flags]):
            raise RuntimeError(f"l2l0ops fbp failed with {flags}")
        return np.load(output)


def slices(images, window=(-0.1, 1.1), **windows):
    return side_by_side({k: v / ATTENUATION for k, v in images.items()}, window, **windows)


def corrected(title, sinogram, window=(-0.1, 1.1)):
    """FBP of half a turn as it came, and after the corrections."""
    before = plain_fbp(sinogram, turn(len(sinogram)))
    return slices({title: before, "Corrected": fbp_command(sinogram)}, window)


@picture
def demo(rng):
    if main(["demo", "-o", str(FOLDER / "demo.png"), "--force"]):
        raise RuntimeError("l2l0ops demo failed")


@picture
def reconstruct(rng):
    angles = turn(90)
    sinogram = counted(rng, scan(angles, 128), photons=3000)
    images = {"FBP": plain_fbp(sinogram, angles), "reconstruct": lo.reconstruct(sinogram, angles)}
    return slices(images)


@picture
def rings(rng):
    offsets = rng.normal(0, 0.025, 256) * (rng.random(256) < 0.15)
    return corrected("Rings", counted(rng, scan(turn(360), 256) + offsets))


@picture
def masked_columns(rng):
    angles, columns = turn(180), np.arange(128)
    offsets = 0.08 * np.isin(columns, (63, 64)) + 0.03 * np.exp(-(((columns - 95) / 3) ** 2))
    sinogram = counted(rng, scan(angles, 128)) + offsets
    weights = np.ones(sinogram.shape)
    weights[:, 63:65] = weights[:, 90:101] = 0
    images = {
        title: lo.reconstruct(sinogram, angles, weights=given, priors=["tv"])
        for title, given in (("A ring and a spot that stay", None), ("Columns masked", weights))
    }
    return slices(images, (0.2, 0.8))


@picture
def soft_scan(rng):
    angles = turn(90)
    sinogram = counted(rng, ndimage.gaussian_filter1d(scan(angles, 128), 1.5, axis=1))
    image, details = lo.reconstruct(sinogram, angles, priors=["tv"], full_output=True)
    return slices({"As soft as the scan": image, "details.result.x": details.result.x})


@picture
def zingers(rng):
    sinogram = counted(rng, scan(turn(240)))
    sinogram[rng.random(sinogram.shape) < 4e-4] -= 2
    return corrected("Zingers", sinogram)


@picture
def gap(rng):
    sinogram = counted(rng, scan(turn(240)))
    sinogram[:, 130:133] = 0
    return corrected("Dead columns", sinogram)


@picture
def air(rng):
    drift = np.linspace(0.3, 0.5, 240)[:, None] + rng.normal(0, 0.02, (240, 1))
    return corrected("Flats too bright", counted(rng, scan(turn(240)) + drift), (-0.05, 0.75))


@picture
def center(rng):
    return corrected("Wrong centre", counted(rng, scan(turn(240), center=100.5)))


@picture
def jitter(rng):
    shifts = rng.normal(0, 2, 240)
    views = [scan([a], center=95.5 + s)[0] for a, s in zip(turn(240), shifts, strict=True)]
    return corrected("Jitter", counted(rng, np.array(views)))


@picture
def tilt(rng):
    angles, rows = turn(120), np.arange(64) - 31.5
    upright = np.repeat(scan(angles, 96, columns=112)[:, None], len(rows), axis=1)
    leaning = counted(rng, ndimage.rotate(upright, 5, (1, 2), False, order=1, mode="nearest"))
    before = plain_fbp(leaning[:, 6], angles)
    return slices({"Tilted axis, outer slice": before, "Corrected": fbp_command(leaning)[6]})


@picture
def hardening(rng):
    paths = 1.5 * scan(turn(240), phantom=foam)
    sinogram = counted(rng, -np.log((np.exp(-0.4 * paths) + np.exp(-1.6 * paths)) / 2)) / 1.5
    after = fbp_command(sinogram, "--beam-hardening")
    return slices({"Cupping": fbp_command(sinogram), "--beam-hardening": after}, (0.3, 1.35))


@picture
def phase(rng):
    energy, distance, pixel, ratio = 20, 25, 0.002, 200  # keV, mm, mm and δ/β.
    frequencies = np.fft.fftfreq(384, pixel / 2)
    attenuation = scan(turn(240), 384) / 40
    fresnel = np.exp(-1j * np.pi * 1.24e-6 / energy * distance * frequencies**2)
    wave = np.fft.ifft(np.fft.fft(np.exp(-attenuation / 2 * (1 + 1j * ratio))) * fresnel)
    sinogram = counted(rng, -np.log((abs(wave) ** 2).reshape(240, 192, 2).mean(axis=-1)), 1e7)
    flags = f"--paganin {ratio} --energy {energy} --propagation-distance {distance}"
    after = fbp_command(sinogram, *flags.split(), "--cell-width", str(pixel))
    before = plain_fbp(sinogram, turn(240))
    return slices({"Fringes": 20 * before, "--paganin": 20 * pixel * after}, (-0.5, 1.5))


@picture
def wrong_arc(rng):
    sinogram = counted(rng, scan(turn(240, 200)))
    before, after = plain_fbp(sinogram, turn(240)), fbp_command(sinogram, angles="0:200")
    return slices({"Taken as 180°": before, "--angles 0:200": after})


@picture
def logarithm(rng):
    transmission = np.exp(-counted(rng, scan(turn(240))))
    before = plain_fbp(transmission, turn(240))
    after = fbp_command(transmission, quantity="transmission")
    return slices({"No logarithm": before, "--quantity transmission": after}, first=(-0.3, 0.9))


@picture
def half_acquisition(rng):
    sinogram = counted(rng, scan(turn(360, 360), columns=112, center=16))
    before = fbp_command(sinogram, angles="0:360")
    after = fbp_command(sinogram, "--grid", "whole", angles="0:360")
    return slices({"Cropped": before, "--grid whole": after})


@picture
def truncation(rng):
    angles = turn(90)
    sinogram = counted(rng, scan(angles, 192, columns=80))
    padded = plain_fbp(np.pad(sinogram, ((0, 0), (20, 20))), angles)[20:-20, 20:-20]
    return slices(
        {"FBP of zero-padded views": padded, "reconstruct": lo.reconstruct(sinogram, angles)}
    )


@picture
def limited_angle(rng):
    angles = turn(45, 90)
    sinogram = counted(rng, scan(angles, 96, phantom=foam))
    after = lo.reconstruct(sinogram, angles, center=47.5, materials=1, support="circle")
    return slices(
        {"FBP of 90°": plain_fbp(sinogram, angles), "--materials 1 --support circle": after}
    )


@picture
def error_bars(rng):
    angles = turn(30)
    sinogram = counted(rng, scan(angles, 64), photons=3e4)
    image, details = lo.reconstruct(sinogram, angles, priors=["tv"], full_output=True)
    images = {"Result": image, "details.sample(1)": details.sample(1)[0]}
    std = details.std()
    return slices(images | {"details.std()": std}, last=(0, std.max() / ATTENUATION))


@picture
def report(rng):
    angles = turn(60)
    offsets = rng.normal(0, 0.03, 96) * (rng.random(96) < 0.1)
    sinogram = counted(rng, scan(angles, 96, center=49) + offsets + 0.05, photons=1e4)
    return lo.reconstruct(sinogram, angles, full_output=True)[1].plot(Figure())


# Drawings


def arrow(axes, start, end, colour="k", style="->"):
    axes.annotate("", end, start, arrowprops={"arrowstyle": style, "color": colour})


def draw_beam(axes, is_fan):
    theta, origin, source, behind = np.radians(25), np.zeros(2), 2.6, 1.9
    across = np.array([np.cos(theta), np.sin(theta)])
    along = np.array([-np.sin(theta), np.cos(theta)])

    def at(u, v):
        return u * across + v * along

    def label(text, place, colour="k", **options):
        axes.text(*place, text, color=colour, ha="center", va="center", fontsize=9, **options)

    axes.add_patch(Rectangle((-0.8, -0.8), 1.6, 1.6, facecolor="0.93", edgecolor="0.6"))
    axes.add_patch(Rectangle((-0.8, 0.6), 0.2, 0.2, color="0.4"))
    label("[0, 0]", (-1.15, 0.7))
    for u in np.linspace(-1.6, 1.6, 5):
        start = at(0, -source) if is_fan else at(u, -1.7)
        axes.plot(*np.transpose([start, at(u, behind)]), BLUE, lw=1.2 if u == 0 else 0.4)
    for name, end in (("x", (1.3, 0)), ("y", (0, 1.3))):
        arrow(axes, origin, end)
        label(name, 1.1 * np.array(end))
    axes.plot(*np.transpose([origin, at(1.1, 0)]), "k:", lw=0.8)
    label("θ", (0.62, 0.13))
    arrow(axes, at(-1.8, behind), at(1.95, behind), RED, "-|>")
    axes.plot(*at(0, behind), "o", color=RED, markersize=4)
    for text, u in (("column 0", -1.4), ("center", 0), ("last column", 1.35)):
        label(text, at(u, behind + 0.22), RED, rotation=25)
    if is_fan:
        axes.plot(*at(0, -source), "o", color=BLUE)
        label("source", at(0, -source - 0.25), BLUE)
        axes.plot(*np.transpose([at(1.1, 0), at(2.2, 0)]), "k:", lw=0.8)
        for text, end in (("source_origin", -source), ("origin_detector", behind)):
            arrow(axes, at(2.1, 0), at(2.1, end), "0.4", "<->")
            label(text, at(2.3, end / 2), rotation=-65)
    axes.set(xlim=(-2.8, 3.3), ylim=(-2.9, 3), title="Fan beam" if is_fan else "Parallel beam")


def draw_cone(axes):
    axes.add_patch(Rectangle((-0.8, -0.8), 1.6, 1.6, facecolor="0.93", edgecolor="0.6"))
    axes.add_patch(Rectangle((-0.8, -0.8), 1.6, 0.15, color="0.4"))
    for z in np.linspace(-1.7, 1.7, 5):
        axes.plot((-2.6, 1.7), (0, z), BLUE, lw=1.2 if z == 0 else 0.4)
    axes.plot(-2.6, 0, "o", color=BLUE)
    axes.plot(1.7, 0, "o", color=RED, markersize=4)
    arrow(axes, (0, 0), (0, 1.7))
    arrow(axes, (1.7, -1.9), (1.7, 2.05), RED, "-|>")
    for text, z in (("row 0", -1.7), ("center_row", 0), ("last row", 1.7)):
        axes.text(1.85, z, text, color=RED, va="center", fontsize=9)
    for text, place in (("z, the rotation axis", (0, 1.8)), ("slice 0", (-0.5, -1.25))):
        axes.text(*place, text, ha="center", fontsize=9)
    axes.text(-2.5, -0.45, "source", color=BLUE, ha="center", fontsize=9)
    axes.set(xlim=(-2.8, 3.3), ylim=(-2.9, 3), title="Cone beam, from the side")


@picture
def geometry(rng):
    figure = Figure((10, 3.8), layout="constrained")
    parallel, fan, cone = row = figure.subplots(1, 3)
    draw_beam(parallel, is_fan=False)
    draw_beam(fan, is_fan=True)
    draw_cone(cone)
    for axes in row:
        axes.set_aspect("equal")
        axes.set_axis_off()
    return figure


@picture
def majorant(rng):
    def cost(t):
        return (t - 3.5) ** 2 / 24 + t**2 / (2 + t**2)

    figure = Figure((6, 2.7), layout="constrained")
    axes, t, x = figure.subplots(), np.linspace(-2.5, 4, 300), -2.0
    axes.plot(t, cost(t), "k", label="Objective")
    for step, colour in enumerate((BLUE, RED)):
        weight = 4 / (2 + x**2) ** 2  # ψ′(x)/x
        slope, curvature = (x - 3.5) / 12 + weight * x, 1 / 12 + weight
        parabola = cost(x) + slope * (t - x) + curvature * (t - x) ** 2 / 2
        axes.plot(t, parabola, colour, lw=1, label=f"Majorant at iterate {step}")
        axes.plot(x, cost(x), "o", color=colour)
        x -= slope / curvature
    axes.set(xlabel="x", xticks=[], yticks=[], ylim=(0.3, 2.6))
    axes.legend(frameon=False, fontsize=9, loc="upper center")
    return figure


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)  # The faults are there on purpose.
    for name in sys.argv[1:] or PICTURES:
        began = time.process_time()
        if figure := PICTURES[name](np.random.default_rng(0)):
            save(figure, FOLDER / f"{name}.png")
        print(f"{name}: {time.process_time() - began:.1f} s")
