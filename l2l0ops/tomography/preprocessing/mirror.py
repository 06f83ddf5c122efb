"""The rotation centre from views half a turn apart, which are mirror images about it.

Only the columns that both views share are compared, so the object may overhang the detector. A scan
that ends just short of half a turn has one such pair: its two ends, continued to where they meet.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, ndimage, optimize
from scipy.interpolate import CubicSpline

from ._stack import Array, mean
from .filling import filled
from .projections import Projections

_MOST_PAIRS = 45
_GOOD_ENOUGH = 0.25  # An error in columns that no image shows.
_WIDEST_SEAM = np.radians(21.0)


def center_from_mirror(views: Projections) -> tuple[float, float] | None:
    """The centre and its standard error, or None if no views match."""
    center, error = (views.columns - 1) / 2, np.inf
    # A fan's rays are regrouped about the centre, so its estimate is repeated.
    for _ in range(2 if views.source_detector else 1):
        front, back = _opposite_pairs(views, center)
        gap = min(np.abs(views.fan_angles(center)).mean(), np.median(np.diff(views.angles)) / 2)
        finest = views.columns / 400
        blurs = [finest]
        if (np.isnan(front).all(axis=(1, 2)) | np.isnan(back).all(axis=(1, 2))).all():
            front, back, gap = _seam(views)
            gap += np.abs(views.fan_angles(center)).mean()
            # One pair of views is noisy, so it may do best without its finest detail.
            blurs = list(max(finest, views.columns * gap / 16) * np.array([1, 2, 4]))
        found = []
        for blur in blurs if len(front) else ():
            found.append(match := _matched(views, front, back, gap, blur))
            if match and match[1] < _GOOD_ENOUGH:
                break
        if not any(found):
            return None
        centers, errors = np.transpose([each for each in found if each])
        center = float(np.average(centers, weights=errors.clip(1e-6, 1e6) ** -2))
        error = float(errors.min())
    return center, error


def _matched(
    views: Projections, front: Array, back: Array, gap: float, blur: float
) -> tuple[float, float] | None:
    """The centre and its error, from rays that were taken up to ``gap`` from where they match."""
    if (match := _best_mirror(front, back, blur)) is None:
        return None
    center, error = _refined(front, back, match[0], blur)
    slip = 0.0 if np.ptp(views.angles) > 1.25 * np.pi else _slip(views, gap, blur)
    return center, float(np.hypot(max(error, match[1]), slip))


def _opposite_pairs(views: Projections, center: float) -> tuple[Array, Array]:
    """Parallel views and their opposites, with NaN for the rays that were not scanned."""
    first, span = views.angles[0], np.ptp(views.angles)
    fan = np.abs(views.fan_angles(center)).max()
    directions = views.angles[views.angles - first < min(np.pi - 1e-4, span - np.pi + fan + 1e-4)]
    if fan and span < 1.5 * np.pi:
        directions = np.append(np.linspace(first - fan, first, 8, endpoint=False), directions)
    directions = directions[:: len(directions) // (_MOST_PAIRS + 1) + 1]
    return views.parallel(directions, center), views.parallel(directions + np.pi, center)


def _seam(views: Projections) -> tuple[Array, Array, float]:
    """The last views and the first, each continued in a straight line over half the gap."""
    gap = np.pi - np.ptp(views.angles)
    if not 0 < gap < _WIDEST_SEAM or len(views.angles) < 8:
        return views.values[:0], views.values[:0], 0.0
    first, last = views.angles[[0, -1]]
    return _continued(views, first, -gap), _continued(views, last, gap), gap


def _continued(views: Projections, angle: float, gap: float) -> Array:
    """The view at about this angle, continued by half of ``gap`` from those before it."""
    here = np.abs(views.angles - angle).argmin()
    distances = np.abs(views.angles - (views.angles[here] - gap))
    distances[here] = np.inf
    before = distances.argmin()
    rate = (views.values[here] - views.values[before]) / (views.angles[here] - views.angles[before])
    return np.asarray(views.values[here] + (angle + gap / 2 - views.angles[here]) * rate)[None]


def _slip(views: Projections, gap: float, blur: float) -> float:
    """The error in the centre from bridging such a gap, measured where there is none."""
    first, last = views.angles[[0, -1]]
    if gap < 1e-4 or last - first < 3 * gap:
        return 0.0
    shifts = []
    for angle in np.linspace(first + 1.5 * gap, last - 1.5 * gap, 12):
        pair = _continued(views, angle - gap / 2, gap), _continued(views, angle + gap / 2, -gap)
        before, after = ndimage.gaussian_filter1d(pair, max(blur, 1.0), mode="nearest")
        slopes = np.gradient([before, after], axis=-1)
        slopes -= slopes.mean(axis=-1, keepdims=True)
        stiffness = max(np.sum(slopes[0] * slopes[1]), 1e-30)
        shifts.append(np.sum((before - after) * slopes.mean(axis=0)) / stiffness)
    return float(np.sqrt(np.mean(np.square(shifts))))


def _best_mirror(front: Array, back: Array, blur: float) -> tuple[float, float] | None:
    """The best centre to half a column, and half the distance to any rival nearly as good."""
    blur = max(blur, 0.7)
    # Fine detail is sharp but noisy, and slopes alone would match any two curved profiles.
    looks = [(_slopes(front, width), -_slopes(back, width)) for width in (blur, 3 * blur)]
    score = np.zeros(2 * front.shape[-1] - 1)
    for look in (*looks, (front, back)):
        likeness, count = _likeness(*look, (0, 1))
        score += np.arctanh(np.clip(likeness, -0.999, 0.999)) / 3
    score[likeness < 0.1] = 0
    # Fisher's z, with one independent sample for each width of the blur.
    score *= np.sqrt(count / (4 * blur)) * (count >= 12)
    best = int(score.argmax())
    if score[best] < 4:
        return None
    # A low cut finds more rivals, but can join a near one to the best hill.
    cuts = [ndimage.label(score > share * score[best])[0] for share in (0.75, 0.85)]
    rivals = np.flatnonzero(np.any([(hills > 0) & (hills != hills[best]) for hills in cuts], 0))
    return best / 2, float(np.abs(rivals - best).max(initial=0)) / 4


def _slopes(values: Array, blur: float) -> Array:
    """Smoothed derivatives along the detector, which are blind to a background."""
    slopes = ndimage.gaussian_filter1d(np.gradient(filled(values), axis=-1), max(blur, 0.7))
    return np.where(np.isnan(values), np.nan, slopes)


def _likeness(front: Array, back: Array, axes: tuple[int, ...]) -> tuple[Array, Array]:
    """For each k, the concordance of front[j] with back[k − j], and the samples that it rests on.

    Samples are pooled over ``axes``, and NaN are left out (Padfield, IEEE TIP 21, 2012).
    """
    length = 2 * front.shape[-1] - 1
    size = fft.next_fast_len(length, real=True)
    (ones_a, a, aa), (ones_b, b, bb) = (
        fft.rfft([~np.isnan(side), np.nan_to_num(side), np.nan_to_num(side) ** 2], size)
        for side in (front, back)
    )
    products = (ones_a * ones_b, a * ones_b, ones_a * b, a * b, aa * ones_b + ones_a * bb)
    count, sum_a, sum_b, cross, squares = (
        fft.irfft(product.sum(axis=axes), size)[..., :length] for product in products
    )
    count = np.maximum(np.rint(count), 1)
    spread = squares - (sum_a**2 + sum_b**2) / count
    # The floor stops two stretches of empty air from being a perfect match.
    floor = 1e-3 * count * (squares / count).mean(axis=-1, keepdims=True) + 1e-18
    return 2 * (cross - sum_a * sum_b / count) / (spread + floor), count


def _refined(front: Array, back: Array, start: float, blur: float) -> tuple[float, float]:
    """The centre near ``start`` that makes the views most alike, and its standard error."""
    columns = front.shape[-1]
    room = min(start, columns - 1 - start)
    play = min(max(2.0, 2 * blur), room / 3)
    blur = min(max(1.0, blur), room / 8)
    if play < 0.3:
        return start, np.inf
    half = int(room - play - blur)
    offsets = np.arange(-half, half + 1) if half > 2 else np.linspace(-1, 1, 5) * (room - play)
    squares = _squared_differences(front, back, start, blur)

    center = optimize.minimize_scalar(
        lambda center: np.nansum(squares(center, offsets)),
        bounds=(start - play, start + play),
        options={"xatol": 2e-3},
    ).x
    step = min(play, 0.5)
    below, here, above = (squares(center + move, offsets) for move in (-step, 0, step))
    curvature = np.nansum(below - 2 * here + above) / step**2
    if curvature <= 0:
        return start, np.inf
    # The sandwich estimate, once for errors shared by a pair and once for those of a column.
    pull = np.nan_to_num(above - below) / (2 * step)
    rings = np.minimum(np.abs(offsets) * 12 / offsets[-1], 11).astype(int)
    groups = (pull.sum(axis=(1, 2)), np.bincount(rings, pull.sum(axis=(0, 1))))
    errors = [1.3 * np.linalg.norm(group) / curvature for group in groups]
    # White noise sets a lower bound, which matters when one sharp edge carries the whole match.
    errors.append(np.sqrt(8 * max(blur, 0.3) * np.nanmean(here) / curvature))
    errors.append(abs(pull.sum()) / curvature)

    # Noise alone digs narrow dips, so distant centres must be clearly worse as well.
    distance = 2 * blur
    while distance < half / 2:
        inner = offsets[np.abs(offsets) < half - distance]
        best = squares(center, inner)
        samples = max(1, int(np.count_nonzero(~np.isnan(best))))
        chance = np.nansum(best) * (1 + 2 * np.sqrt(10 * blur / samples))
        if any(np.nansum(squares(center + move, inner)) < chance for move in (-distance, distance)):
            errors.append(distance / 2)
        elif distance > 2 * max(errors) + 4 * blur:
            break
        distance *= 2
    return float(center), float(max(errors))


def _squared_differences(
    front: Array, back: Array, start: float, blur: float
) -> Callable[[float, Array], Array]:
    """The function (front(c + t) − back(c − t))² of a centre c and offsets t."""
    # Blurring first keeps the interpolation from favouring the positions where it averages noise.
    first, second = (
        CubicSpline(np.arange(side.shape[-1]), ndimage.gaussian_filter1d(filled(side), blur), -1)
        for side in (front, back)
    )

    def squares(center: float, offsets: Array) -> Array:
        # The same samples count for every centre, so that sums can be compared.
        unscanned = np.isnan(front[..., np.rint(start + offsets).astype(int)])
        unscanned |= np.isnan(back[..., np.rint(start - offsets).astype(int)])
        difference = first(center + offsets) - second(center - offsets)
        # A change in the beam's strength, or a gradient in the background, is not a shift.
        difference, ramp = (np.where(unscanned, np.nan, part) for part in (difference, offsets))
        difference, ramp = (part - mean(part, axis=(0, 1, 2)) for part in (difference, ramp))
        return (difference - ramp * np.nansum(ramp * difference) / (np.nansum(ramp**2) or 1)) ** 2

    return squares
