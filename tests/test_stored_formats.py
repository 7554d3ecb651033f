"""Files that version 1 of each format wrote. They must open in every later release."""

import json
import shutil

import numpy as np
import pytest
import torch
from helpers import ROOT, report

from torchfca import FCA


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/stored/v1", tmp_path / "v1"))
    return tmp_path / "v1"


def test_state_dict(stored):
    layer = FCA(3, 2, dtype=torch.float64).eval()
    layer.load_state_dict(torch.load("layer.pt", weights_only=True))
    np.testing.assert_allclose(layer.unmixing.detach(), report(stored)["unmixing"], atol=1e-9)


def test_report(stored, cli):
    cli("apply", "report.json", "mixtures.npy", "--out", "out")
    expected = np.tensordot(report(stored)["unmixing"], np.load("mixtures.npy"), 1)
    np.testing.assert_allclose(np.load("out/source_2.npy"), expected[1], atol=1e-5)
    (stored / "report.json").write_text(json.dumps(report(stored) | {"version": 99}))
    cli("apply", "report.json", "mixtures.npy", "--out", "later", fails="upgrade")


def test_config_and_checkpoint(stored, cli):
    history = torch.load("checkpoint.pt", weights_only=True)["trainer"]["history"]
    cli("train", "config.yaml", "epochs=5", "--out", ".", "--resume")
    lines = [json.loads(line) for line in (stored / "metrics.jsonl").read_text().splitlines()]
    assert lines[:3] == history and len(lines) == 5


def test_unfinished_evaluation(stored, cli):
    journal = stored / "evaluation/journal/0.jsonl"
    before = journal.read_text()
    cli("evaluate", "images", "--pairs", 3, "--methods", "fca-kurtosis", "--out", "evaluation")
    assert journal.read_text().startswith(before) and len(journal.read_text().splitlines()) == 3
