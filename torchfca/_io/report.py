"""report.json: what `torchfca separate` found, and all that `torchfca apply` needs."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import torch

from .._imaging.optics import Optics
from ..errors import InputError
from .atomic import write_text
from .mixtures import reading
from .report_sections import unpack_filter, unpack_optics
from .trained_model import TrainedModel
from .versions import check_stamp, stamp

# The keys that each version added, with their values for reports of earlier versions.
_ADDED: dict[int, dict[str, Any]] = {
    2: {"source_errors": None, "motion": None, "masked": False},
    3: {"filter": None, "source_channels": None, "leaks": None, "reading": {}},
    4: {"layer": None, "curves": None, "blur": None, "page": None},
    6: {"noise": None, "denoised": False},
}


def report_file(path: Path) -> Path:
    return path / "report.json" if path.is_dir() else path


@dataclass(frozen=True)
class Report:
    mixing: list[list[float]]
    unmixing: list[list[float]]
    method: str
    converged: bool
    error_estimate: float | None = None
    warnings: list[str] = field(default_factory=list)
    srgb: bool = False
    notes: list[str] = field(default_factory=list)
    channels: list[str] = field(default_factory=list)
    outputs: list[str] = field(default_factory=list)
    source_errors: list[float] | None = None
    motion: list[list[list[float]]] | None = None
    masked: bool = False
    filter: dict[str, Any] | None = None
    source_channels: list[int] | None = None
    leaks: list[list[float]] | None = None
    reading: dict[str, Any] = field(default_factory=dict)
    layer: dict[str, Any] | None = None
    curves: dict[str, Any] | None = None
    blur: dict[str, Any] | None = None
    page: dict[str, Any] | None = None
    noise: list[float] | None = None
    denoised: bool = False

    def save(self, path: Path) -> None:
        content = stamp("report") | asdict(self)
        write_text(path, json.dumps(content, indent=2, allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: Path) -> Report:
        """Reads a report, given its file or the folder of its run."""
        path = report_file(path)
        if not path.is_file():
            raise InputError(f"{path}: no such file; name the report.json of a separation")
        with reading(path, "a report"):
            content = json.loads(path.read_bytes())
            check_stamp(content, "report", path)
            for version, added in _ADDED.items():
                content |= added if content["version"] < version else {}
            report = cls(**{each.name: content[each.name] for each in fields(cls)})
            mixing, unmixing = report.matrices()
            if report.filter is not None:
                unpack_filter(report.filter)
            elif report.layer is not None:
                TrainedModel.unpack(report.layer)
            elif report.page is None and (
                mixing.ndim != 2 or not (mixing + unmixing.T).isfinite().all()
            ):
                raise ValueError("its matrices are damaged")
            units = report.source_channels
            if units is not None and (
                len(units) != len(unmixing) or not set(units) <= set(range(len(mixing)))
            ):
                raise ValueError("its source_channels are damaged")
            motion = report.motion_matrices()
            if motion is not None and not (
                motion.shape == (len(mixing), 2, 3) and motion.isfinite().all()
            ):
                raise ValueError("its motion is damaged")
            unpack_optics(report.curves, report.blur, len(mixing))
        return report

    def shape(self) -> tuple[int, int]:
        """The numbers of channels and of sources."""
        if self.filter is None:
            return len(self.mixing), len(self.unmixing)
        fitted = unpack_filter(self.filter)
        return len(fitted.offsets), fitted.n_sources

    def matrices(self) -> tuple[torch.Tensor, torch.Tensor]:
        """The mixing and the unmixing as tensors."""
        mixing, unmixing = (
            torch.tensor(rows, dtype=torch.float64) for rows in (self.mixing, self.unmixing)
        )
        return mixing, unmixing

    def optics(self) -> Optics:
        """The curves and the blur."""
        return unpack_optics(self.curves, self.blur, len(self.mixing))

    def motion_matrices(self) -> torch.Tensor | None:
        return None if self.motion is None else torch.tensor(self.motion, dtype=torch.float64)
