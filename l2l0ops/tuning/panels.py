"""What a problem hands to the report."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from numpy.typing import NDArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Row(Protocol):
    """A further row of the report, such as what was corrected in a scan."""

    def draw(self, row: Sequence["Axes"], /) -> None: ...

    def caption(self) -> str: ...


class Panels(NamedTuple):
    """Images by title, with the result last, and Op x − y. Channels, if any, come first.

    ``extent`` has the first and last position along each spatial axis, in the ``unit`` of length.
    """

    images: dict[str, NDArray[Any]]
    residual: NDArray[Any]
    spacing: tuple[float, ...]
    extent: tuple[tuple[float, float], ...] | None = None
    unit: str = "pixel"
    scan: Row | None = None
