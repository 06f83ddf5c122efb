"""Which axis of a stored image is time, z, y, x or the colour channel."""

from l2l0ops.io._errors import ContentError

_COLOUR_DIMS = ("channel", "channels", "c", "band", "rgb", "color", "colour")


def image_dims(dims: tuple[str, ...]) -> tuple[str, ...]:
    """Return an image's names for ``dims``: their own if they fit, or else by position."""
    spatial = [dim for dim in dims if dim.lower() not in _COLOUR_DIMS]
    names = {}
    times = [dim for dim in spatial if dim.lower() in ("time", "t")]
    if times and len(spatial) > 2:
        spatial.remove(times[0])
        names[times[0]] = "time"
    if len(spatial) not in (2, 3) or len(dims) > len(spatial) + len(names) + 1:
        raise ContentError(
            f"an image has two or three axes and perhaps 'time' and 'channel', got {dims}; "
            "select one along the others"
        )
    if {"y", "x"} <= set(spatial):
        names |= {dim: dim if dim in ("y", "x") else "z" for dim in spatial}
    else:
        names |= zip(spatial, ("z", "y", "x")[-len(spatial) :], strict=True)
    return tuple(names.get(dim, "channel") for dim in dims)


def unlabelled_dims(shape: tuple[int, ...]) -> tuple[str, ...]:
    """Name the axes of a bare array. A last axis of 3 or 4 after two longer ones is colour."""
    if len(shape) == 2:
        return ("y", "x")
    if len(shape) == 3:
        is_colour = shape[2] in (3, 4) and min(shape[:2]) > shape[2]
        return ("y", "x", "channel") if is_colour else ("z", "y", "x")
    if len(shape) == 4 and shape[3] <= 4:
        return ("z", "y", "x", "channel")
    raise ContentError(
        f"an image must be (y, x) or (z, y, x), perhaps with channels last; got shape {shape}; "
        "save a part with such axes"
    )
