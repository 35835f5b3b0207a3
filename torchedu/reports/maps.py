"""A map of changes by community, as the parts of an inline SVG."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from torchedu.scenario.places import Region

_FEW, _MOST_LABELS = 15, 40
_LABEL = 130, 50  # its width and height, where the map is about 1,000 wide


class Shape(NamedTuple):
    community: int
    path: str
    colour: str
    name: str
    value: str
    label_at: tuple[int, int] | None


class Map(NamedTuple):
    width: int
    height: int
    shapes: list[Shape]
    legend: list[tuple[str, str]]  # a colour and its value
    caption: str


def change_map(
    region: Region, changes: np.ndarray, caption: str, show: Callable[[float], str] | None = None
) -> Map:
    """Orange for a fall and purple for a rise, which colour-blind readers can tell apart."""
    assert region.outlines is not None
    widest = max(float(np.abs(changes).max()), 0.001)
    show, shapes = show or ("{:+z.0%}" if widest > 0.1 else "{:+z.1%}").format, []

    def colour(change: float) -> str:
        return to_hex(colormaps["PuOr"](0.5 + 0.38 * change / widest))

    named = _label_places(region, changes)
    for index, (name, rings, change) in enumerate(
        zip(region.community_names, region.outlines, changes, strict=True)
    ):
        if rings:
            path = "".join("M" + "L".join(f"{x} {y}" for x, y in ring) + "Z" for ring in rings)
            label_at = named.get(index)
            shapes.append(Shape(index, path, colour(change), name, show(change), label_at))
    width, height = np.max(
        [point for rings in region.outlines for ring in rings for point in ring] or [(1, 1)], 0
    )
    legend = [(colour(change), show(change)) for change in np.linspace(-widest, widest, 5)]
    return Map(int(width), int(height), shapes, legend, caption)


def _label_places(region: Region, changes: np.ndarray) -> dict[int, tuple[int, int]]:
    """Every community's, or on a crowded map those of the largest changes and places that do not overlap."""
    outlines, named = region.outlines or (), dict[int, tuple[int, int]]()
    largest = np.argsort(region.capacity)[::-1][:_MOST_LABELS]
    order = dict.fromkeys([*np.argsort(-np.abs(changes))[:4], *largest])
    for index in (int(index) for index in order if outlines[index]):
        x, y = _centre(outlines[index])
        is_clear = all(abs(x - at[0]) > _LABEL[0] or abs(y - at[1]) > _LABEL[1] for at in named.values())
        if is_clear or len(changes) <= _FEW:
            named[index] = x, y
    return named


def _centre(rings: tuple[tuple[tuple[int, int], ...], ...]) -> tuple[int, int]:
    """The point of a grid that lies deepest within the shape, and so never in a hole or a bay."""
    starts = np.concatenate([np.array(ring, dtype=float) for ring in rings])
    edges = np.concatenate([np.roll(np.array(ring, dtype=float), -1, 0) for ring in rings]) - starts
    axes = np.linspace(starts.min(0), starts.max(0), 27)[1:-1].T
    points = np.stack(np.meshgrid(*axes), -1).reshape(-1, 1, 2)
    offsets = points - starts
    along = ((offsets * edges).sum(2) / (edges**2).sum(1).clip(1e-9)).clip(0, 1)
    depth = np.linalg.norm(offsets - along[..., None] * edges, axis=2).min(1)
    # A point is inside if a line from it to the right crosses the border an odd number of times.
    height = offsets[..., 1] / np.where(edges[:, 1] == 0, np.nan, edges[:, 1])
    spans = (offsets[..., 1] < 0) != (offsets[..., 1] < edges[:, 1])
    is_inside = (spans & (offsets[..., 0] < height * edges[:, 0])).sum(1) % 2 == 1
    x, y = points[(depth * is_inside).argmax(), 0]
    return round(x), round(y)
