"""Pictures. Figures are made without pyplot, so they need no display and leave no global state."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .._core.tensors import finite_range
from .atomic import atomic_file

_MAX_PANELS = 8


def grid(
    rows: int, columns: int, width: float = 3.6, height: float = 2.8
) -> tuple[Figure, list[list[Axes]]]:
    figure = Figure((width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).tolist()


def save(figure: Figure, path: Path) -> None:
    with warnings.catch_warnings(), atomic_file(path) as file:
        warnings.filterwarnings("ignore", "Glyph .* missing")  # from users' file names
        figure.savefig(file, format=path.suffix[1:], dpi=100, metadata={"Software": "torchfca"})


def show(axes: Axes, data: Tensor, title: str) -> None:
    """A signal (T), an image (H, W) or (C, H, W) over its full range, or complex spectra."""
    is_spectra = data.is_complex()
    data = (data.abs() if is_spectra else data).detach().float().cpu()
    printable = title.encode(errors="replace").decode()
    axes.set_title(
        printable if len(title) < 40 else f"…{printable[-38:]}", fontsize=10, parse_math=False
    )
    axes.set(xticks=[], yticks=[])
    if data.ndim == 1:
        axes.plot(data, linewidth=0.6)
        return
    if is_spectra:
        decibels = 20 * (data / data.max().clamp(min=1e-30) + 1e-6).log10()
        axes.imshow(decibels.numpy(), "magma", aspect="auto", origin="lower", vmin=-70, vmax=0)
        axes.set(xlabel="time", ylabel="frequency")
        return
    if data.ndim == 3:
        data = data.movedim(0, -1) if len(data) == 3 else data.mean(0)
    low, high = finite_range(data)
    axes.imshow(((data - low) / (high - low).clamp(min=1e-30)).numpy(), cmap="gray")


def show_overlaps(panels: Sequence[Axes], overlaps: Sequence[Tensor]) -> None:
    """Plots singular vector overlaps.

    Free matrices give uniform speckle, and others a bright region.
    """
    for axes, side, matrix in zip(panels, ("left", "right"), overlaps, strict=True):
        axes.imshow(matrix.numpy(force=True), vmin=0, vmax=8)
        axes.set_title(f"overlaps of {side} singular vectors", fontsize=10)


def gallery(groups: Sequence[Mapping[str, Tensor]], title: str = "") -> Figure:
    """Each group of titled panels is a row of images, or a column of signals or spectrograms."""
    panels = [list(group.items())[:_MAX_PANELS] for group in groups]
    count, sample = max(map(len, panels)), panels[0][0][1]
    if sample.ndim == 1 or sample.is_complex():
        figure, axes = grid(count, len(panels), 5, 1.8)
        axes = [list(column) for column in zip(*axes, strict=True)]
    else:
        aspect = min(max(sample.shape[-2] / sample.shape[-1], 0.4), 1.5)
        figure, axes = grid(len(panels), count, 3.4, 3.3 * aspect + 0.45)
    for line, group in zip(axes, panels, strict=True):
        for panel, (name, data) in zip(line, group, strict=False):
            show(panel, data, name)
        for unused in line[len(group) :]:
            unused.set_axis_off()
    figure.suptitle(title, fontsize=11)
    return figure


def numbered(stem: str, items: Tensor) -> dict[str, Tensor]:
    return {f"{stem} {number}": item for number, item in enumerate(items, 1)}
