"""Units of length, time and angle, as files spell them."""

import re

# A micro sign that was not stored as UTF-8 arrives as U+FFFD.
_MILLIMETRES = {
    r"m|met(er|re)s?": 1e3,
    r"cm|centimet(er|re)s?": 10.0,
    r"mm|millimet(er|re)s?": 1.0,
    r"([uµμ\ufffd]|\\u00b5)m|microns?|micromet(er|re)s?": 1e-3,
    r"nm|nanomet(er|re)s?": 1e-6,
    r"å|\\u00c5|[aå]ngstr(o|ö|oe)ms?": 1e-7,
    r"pm|picomet(er|re)s?": 1e-9,
    r"in|inch(es)?": 25.4,
}
_SECONDS = {
    r"h|hrs?|hours?": 3600.0,
    r"min|minutes?": 60.0,
    r"s|secs?|seconds?": 1.0,
    r"ms|msecs?|milliseconds?": 1e-3,
    r"([uµμ]|\\u00b5)s(ec)?|microseconds?": 1e-6,
    r"ns|nsec|nanoseconds?": 1e-9,
}
_ANGLE_UNITS = {
    "degrees": r"(?<!\bn)[°º](?! ?[cfk]\b)|(?<![a-z])(deg(ree|ré)?s?|grad(os|i)?)(?![a-z])",
    "radians": r"(?<![a-z])rad(ian)?s?(?![a-z])",
}


def millimetres_in(unit: object) -> float | None:
    """Return the length of ``unit`` in millimetres, or None if it is not a length."""
    return _size_of(unit, _MILLIMETRES)


def seconds_in(unit: object) -> float | None:
    """Return the duration of ``unit`` in seconds, or None if it is not a time."""
    return _size_of(unit, _SECONDS)


def _size_of(unit: object, sizes: dict[str, float]) -> float | None:
    for pattern, size in sizes.items():
        if re.fullmatch(pattern, str(unit).strip().lower()):
            return size
    return None


def angle_unit_in(text: object) -> str | None:
    """Return "degrees" or "radians" if ``text`` mentions exactly one of them."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(text)).lower()
    found = [unit for unit, pattern in _ANGLE_UNITS.items() if re.search(pattern, words)]
    return found[0] if len(found) == 1 else None
