"""Scans of the balls, laid out as each laboratory scanner saves its own."""

import struct

import numpy as np
import tifffile

from tests.io.balls import counts, shadows

VIEWS = 40
ROWS = 28
COLUMNS = 32
DEGREES = np.arange(VIEWS) * 9.0
HELIX = np.arange(3 * VIEWS) * 9.0
SHORT = 14  # Rows that see half of the balls' height.
# A wide cone, in which the wrong direction of rotation blurs the image as well as mirroring it.
SOURCE = 6.0
DETECTOR = 24.0
CELL = 0.4
WHITE = 50000


def cone(degrees, rows=ROWS, **pose):
    return counts(
        shadows(degrees, rows, COLUMNS, CELL, source=SOURCE, behind=DETECTOR - SOURCE, **pose)
    )


def raised(heights, across=0.0):
    """Places towards higher rows, and higher columns."""
    return np.stack(np.broadcast_arrays(across, 0.0, heights), axis=-1)


def save(folder, name, text, pattern, frames, first):
    folder.mkdir(exist_ok=True)
    for number, frame in enumerate(frames, start=first):
        tifffile.imwrite(folder / pattern.format(number), frame)
    (folder / name).write_bytes(text.replace("\n", "\r\n").encode("cp1252"))
    return folder / name


def nikon(folder, *, offset=0.0, roll=0.0, tilt=0.0, wobble=0.0, lines=None):
    """With ``wobble``, the stage misses its angles, and a table records that."""
    stage = np.append(DEGREES, 360) + wobble * np.sin(np.arange(VIEWS + 1) / 3)
    lean = np.deg2rad([tilt, roll, 0])
    frames = cone(-(25 + stage), place=(offset, 0, 0), lean=lean)
    lines = lines or f"ObjectOffsetX={offset}\nObjectRoll={roll}\nObjectTilt={tilt}"
    text = f"""[XTekCT]
Name=two balls_1
InputFolderName=
SrcToObject={SOURCE}
SrcToDetector={DETECTOR}
DetectorPixelsX={COLUMNS}
DetectorPixelsY={ROWS}
DetectorPixelSizeX={CELL}
DetectorPixelSizeY={CELL}
Projections={VIEWS}
InitialAngle=25.0
AngularStep=9.0
WhiteLevel={WHITE}
{lines}
[Xrays]
XraykV=80
"""
    path = save(folder, "two balls_1.xtekct", text, "two balls_1_{:04}.tif", frames, 1)
    if wobble:
        rows = "".join(f"{n + 1}\t{angle:08.4f}\t{n}.5\n" for n, angle in enumerate(stage))
        heading = f"Projections\tFrames\tExposure(ms)\n{VIEWS}\t1\t500\nProjection\tAngle(deg)\tT\n"
        (folder / "_ctdata.txt").write_text(heading + rows)
    return path


def nikon_helix(folder, pitch, *, stated, drift=0.0):
    """Three turns past a short detector, with the axis drifting sideways."""
    across = np.linspace(0, drift, len(HELIX))
    frames = cone(-HELIX, SHORT, place=raised(pitch * (HELIX - HELIX.mean()) / 360, across))
    text = f"""[XTekHelixCT]
Name=coil
SrcToObject={SOURCE}
SrcToDetector={DETECTOR}
DetectorPixelsX={COLUMNS}
DetectorPixelsY={SHORT}
DetectorPixelSizeX={CELL}
Projections={len(HELIX)}
AngularStep=9.0
WhiteLevel={WHITE}
Pitch={stated}
ObjectOffsetXStart=0
ObjectOffsetXEnd={drift}
"""
    return save(folder, "coil.xtekhelixct", text, "coil_{:04}.tif", frames, 1)


def skyscan(
    folder, *, direction="CC", prefix="ball~00", degrees=DEGREES, rows=ROWS, lines="", **pose
):
    """The source is level with the row that ``Optical Axis`` gives, counted from the last."""
    pose = {"shift": (1.2, 1.5)} | pose
    frames = cone(degrees * (1 if direction == "CC" else -1), rows, **pose)
    text = f"""[System]
Camera Pixel Size (um)=200.0
[Acquisition]
Filename Prefix={prefix}
Number Of Files=  {len(degrees)}
Number Of Rows=  {rows}
Number Of Columns= {COLUMNS}
Camera binning=2x2
Optical Axis (line)=  {rows // 2 + 1}
Camera to Source (mm)={DETECTOR}
Object to Source (mm)={SOURCE}
Image Pixel Size (um)=100.000
Reference Intensity={WHITE}
Rotation Step (deg)=9.000
Rotation Direction={direction}
Scanning Trajectory={"ROUND" if len(degrees) == VIEWS else "SPIRAL"}
{lines}
"""
    path = save(folder, f"{prefix}.log", text, prefix + "{:08}.tif", frames, 0)
    tifffile.imwrite(folder / f"{prefix}_arc.tif", frames[0, :4])
    return path


def level_skyscan(folder):
    """With its source near the middle row, it leaves the views nothing to decide."""
    log = skyscan(folder, shift=(1.2, 0.5))
    log.write_bytes(log.read_bytes().replace(b"(line)=  15", b"(line)=  14"))
    return log


def skyscan_spiral(folder, pitch):
    """Its log states no pitch."""
    heights = pitch * (HELIX - HELIX.mean()) / 360
    return skyscan(folder, degrees=HELIX, rows=SHORT, place=raised(heights))


def skyscan_connected(folder, heights, *, sign=1):
    """As the scanner leaves them: a log for each part, and a copy of the first for them all."""
    for part, height in enumerate(heights):
        lines = f"Number of connected scans={len(heights)}\n"
        lines += f"Scanning position={20 - sign * height:.3f} mm"
        log = skyscan(folder, prefix=f"ball~0{part}", rows=SHORT, lines=lines, place=(0, 0, height))
    (folder / "ball.log").write_bytes((folder / "ball~00.log").read_bytes())
    return log


def phoenix_helix(folder, pitch, *, sign=1):
    heights = pitch * (HELIX - HELIX.mean()) / 360
    path = phoenix(folder, degrees=HELIX, rows=SHORT, place=raised(heights))
    rows = "".join(
        f"{n + 1}\t0.000\t{230 - sign * height:.5f}\t{-SOURCE}\t{angle % 360}\t0.000\t\n"
        for n, (height, angle) in enumerate(zip(heights, HELIX, strict=True))
    )
    heading = "[Info]\nTrajectoryType=1\n\n[Data]\n;ImgNr\tXS\t\tYS\t\tZS\t\tRS\t\tXD\n"
    path.with_suffix(".pcj").write_text(heading + rows)
    return path


def phoenix(folder, *, wobble=0.0, degrees=DEGREES, rows=ROWS, lines="", **pose):
    stage = degrees + wobble * np.sin(np.arange(len(degrees)) / 3)
    text = f"""[General]
SystemName=v|tome|x µCT
[Geometry]
FDD={DETECTOR}
FOD={SOURCE}
VoxelSizeX=0.1
VoxelSizeY=0.1
CalibValue=-1.2
cx=15.5
cy={(rows + 1) / 2}
{lines}
[CT]
NumberImages={len(degrees)}
RotationSector=360.0
[CalibValue]
NumberImages=18
[Image]
DimX={COLUMNS}
DimY={rows}
FreeRay={WHITE}
[Detector]
PixelsizeX=0.2
"""
    frames = cone(stage, rows, shift=(1.2, -1), **pose)
    path = save(folder, "ball7.pca", text, "ball7{:05}.tif", frames, 1)
    if wobble:
        rows = "".join(f"{n + 1}\t{angle:.4f}\t90\n" for n, angle in enumerate(stage))
        (folder / "ball7.pcp").write_text("datos|x\nImgNr\tRotPos\tU\n" + rows)
    return path


def zeiss(folder, *, dither=1.5):
    """The reference was exposed for half as long as the views, which are dithered."""
    shifts = np.random.default_rng(0).uniform(-dither, dither, (VIEWS, 2))
    frames = cone(-DEGREES, shift=shifts)
    streams = {f"ImageData1/Image{n + 1}": frame for n, frame in enumerate(frames)}
    whole = {"NoOfImages": VIEWS, "ImageWidth": COLUMNS, "ImageHeight": ROWS, "DataType": 5}
    whole |= {"XrayGeometry": 1, "AcquisitionMode": 0}
    streams |= {f"ImageInfo/{name}": np.int32(value) for name, value in whole.items()}
    real = {
        "ImageInfo/Angles": DEGREES,
        "ImageInfo/PixelSize": 100,
        "ImageInfo/StoRADistance": [-SOURCE] * VIEWS,
        "ImageInfo/DtoRADistance": [DETECTOR - SOURCE] * VIEWS,
        "ImageInfo/ExpTimes": [2] * VIEWS,
        "Alignment/X-Shifts": shifts[:, 0],
        "Alignment/Y-Shifts": shifts[:, 1],
        "ReferenceData/Image": np.full((ROWS, COLUMNS), WHITE / 2),
        "ReferenceData/ExpTime": 1,
    }
    streams |= {name: np.asarray(value, "<f4") for name, value in real.items()}
    streams["ReferenceData/DataType"] = np.int32(10)
    folder.mkdir(exist_ok=True)
    return compound_file(folder / "ball.txrm", streams)


def compound_file(path, streams):
    """Write an OLE file, which no Python library does. Long streams are scattered in two runs."""
    end = 0xFFFFFFFE
    none = 0xFFFFFFFF
    sectors = []
    table = []

    def store(data):
        pieces = [data[at : at + 512].ljust(512, b"\0") for at in range(0, len(data), 512)]
        order = np.roll(np.arange(len(pieces)), len(pieces) // 3)
        places = (len(sectors) + np.argsort(order)).tolist()
        following = [*places[1:], end]
        sectors.extend(pieces[n] for n in order)
        table.extend(following[n] for n in order)
        return places[0]

    short = b""
    short_table = []
    entries = {"": [5, 0, 0]}
    for name, value in streams.items():
        data = value.tobytes()
        entries.setdefault(name.split("/")[0], [1, 0, 0])
        entries[name] = [2, len(short_table) if len(data) < 4096 else store(data), len(data)]
        if len(data) < 4096:
            count = -(-len(data) // 64)
            short += data.ljust(64 * count, b"\0")
            short_table += [*range(len(short_table) + 1, len(short_table) + count), end]
    entries[""][1:] = [store(short), len(short)]
    short_start = store(struct.pack(f"<{len(short_table)}I", *short_table))

    names = list(entries)
    parents = [name.rpartition("/")[0] if name else None for name in names]
    directory = b""
    for index, (name, (kind, start, size)) in enumerate(entries.items()):
        later = (n for n in range(index + 1, len(names)) if parents[n] == parents[index])
        child = parents.index(name) if name in parents else none
        label = ((name.rpartition("/")[2] or "Root Entry") + "\0").encode("utf-16-le")
        links = (none, next(later, none), child)
        directory += struct.pack("<64sHBB3I36xIQ", label, len(label), kind, 1, *links, start, size)
    directory_start = store(directory)

    count = len(sectors) // 127 + 1
    own = [*range(len(sectors), len(sectors) + count), *[none] * (109 - count)]
    table += [0xFFFFFFFD] * count
    counts = (count, directory_start, 0, 4096, short_start, -(-len(short_table) // 128), end, 0)
    header = struct.pack("<8s16x5H10x", bytes.fromhex("d0cf11e0a1b11ae1"), 62, 3, 0xFFFE, 9, 6)
    header += struct.pack("<117I", *counts, *own)
    allocation = struct.pack(f"<{len(table)}I", *table).ljust(512 * count, b"\xff")
    path.write_bytes(header + b"".join(sectors) + allocation)
    return path
