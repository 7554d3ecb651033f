"""Brings the optimizer's state in a checkpoint of an earlier release up to date."""

from __future__ import annotations

from itertools import count
from typing import Any

from torch import nn
from torch.optim import Optimizer


def with_shears(state: dict[str, Any], model: nn.Module, optimizer: Optimizer) -> dict[str, Any]:
    """The optimizer's state, with a place for each shear, which the default `FCA` once lacked."""
    stored: dict[str, Any] = state["optimizer"]
    added = {each for name, each in model.named_parameters() if name not in state["model"]}
    if not added or len(stored["param_groups"]) != len(optimizer.param_groups):
        return stored
    unused, groups = count(sum(len(group["params"]) for group in stored["param_groups"])), []
    for old, new in zip(stored["param_groups"], optimizer.param_groups, strict=True):
        known = iter(old["params"])
        places = [next(unused if each in added else known) for each in new["params"]]
        groups.append(old | {"params": places})
    return stored | {"param_groups": groups}
