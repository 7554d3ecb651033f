"""A trained source model, as a report holds it."""

from __future__ import annotations

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._imaging.degradation import Recorder
from ..nn import InstanceFCA, SourceModel

# A file's fingerprint hashes its size and this many bytes from each end.
_BYTES_HASHED = 1 << 16


@dataclass(frozen=True)
class TrainedModel:
    model: SourceModel
    kind: str  # The kind of files that it was trained on: "images" or "sound".
    recorder: Recorder
    trained_on: frozenset[str]  # the `file_fingerprint` of each

    def pack(self) -> dict[str, Any]:
        return {
            "kind": self.kind,
            **self.recorder._asdict(),
            "weights": {name: value.tolist() for name, value in self.model.state_dict().items()},
            "trained_on": sorted(self.trained_on),
        }

    @classmethod
    def unpack(cls, content: dict[str, Any]) -> TrainedModel:
        weights = {name: torch.tensor(value) for name, value in content["weights"].items()}
        if not all(value.isfinite().all() for value in weights.values()):
            raise ValueError("its weights are damaged")
        model = SourceModel(len(weights["nearby.bias"]), device="meta")
        model.load_state_dict(weights, assign=True)
        recorder = Recorder(content["noise"], content["jpeg"])
        return cls(model.eval(), content["kind"], recorder, frozenset(content["trained_on"]))

    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self.pack()["weights"]).encode()).hexdigest()[:12]

    def layer(self, channels: int, like: Tensor) -> InstanceFCA:
        return InstanceFCA(channels, source_model=self.model.to(like.device))


def file_fingerprint(path: Path) -> str:
    """A short hash of a file's content, which is the same for a copy under any name."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(_BYTES_HASHED)
        file.seek(max(size - _BYTES_HASHED, len(head)))
        return hashlib.sha256(b"%d" % size + head + file.read()).hexdigest()[:16]
