"""Images are identified by their content, wherever and however they are stored."""

import json
import shutil

import numpy as np
import pytest
import torch
from PIL import Image
from torch.utils.data import ConcatDataset, Subset
from torchvision.datasets import ImageFolder

from torchfca._io import folders
from torchfca._runs import examples as _examples
from torchfca._runs import jobs as _jobs
from torchfca.errors import FCAWarning, InputError
from torchfca.evaluation import ImagePairs, evaluate

QUICK = ["data.patch=[16,16]", "data.batch_size=2", "steps_per_epoch=1", "epochs=1", "tol=0"]


def pictures(count, seed=0):
    noise = np.random.default_rng(seed).random((count, 40, 48, 3)).cumsum(1)
    return (noise * 9).astype(np.uint8)


@pytest.fixture
def root(tmp_path, monkeypatch):
    monkeypatch.setattr(_jobs, "_VALIDATION_SAMPLES", 2)
    (tmp_path / "set/a").mkdir(parents=True)
    for number, pixels in enumerate(pictures(6)):
        Image.fromarray(pixels).save(tmp_path / f"set/a/{number}.png")
    return tmp_path / "set"


def train(cli, root, *words, **options):
    config = root.parent / "config.yaml"
    config.write_text(json.dumps({"data": {"sources_folder": str(root)}}))
    return cli("train", config, *QUICK, *words, "--out", root.parent / "run", **options)


def test_colours_may_come_first_or_last():
    last = pictures(3)
    expected = ImagePairs(list(last.transpose(0, 3, 1, 2)), 1)[0].mixtures
    assert expected.shape == (2, 40, 48)
    torch.testing.assert_close(ImagePairs(list(last), 1)[0].mixtures, expected)
    assert "give (H, W)" in ImagePairs([np.ones((9, 9, 9))] * 2, 1)[0].problem


def test_other_images_do_not_get_the_old_scores(root, tmp_path):
    def run(images, out):
        return evaluate(ImagePairs(images, 2), tmp_path / out, methods=["fca-kurtosis"])

    assert run(list(pictures(4)), "list") == run(list(pictures(4)), "list")
    with pytest.raises(InputError, match="image_content"):
        run(list(pictures(4, seed=1)), "list")
    run(root, "folder")
    Image.fromarray(pictures(1, seed=2)[0]).save(root / ImagePairs(root, 2)[1].names[0])
    with pytest.raises(InputError, match="image_content"):
        run(root, "folder")


def test_copies_count_once_and_links_are_followed(root, tmp_path):
    shutil.copytree(root / "a", root / "copy")
    (tmp_path / "elsewhere").mkdir()
    Image.fromarray(pictures(1, seed=1)[0]).save(tmp_path / "elsewhere/new.png")
    (root / "linked").symlink_to(tmp_path / "elsewhere")
    (root / "a/loop").symlink_to(root)
    names = [path.relative_to(root).as_posix() for path in ImagePairs(root).images.paths]
    assert names == [*(f"a/{number}.png" for number in range(6)), "linked/new.png"]


def test_training_on_copies_and_dangling_links(root, cli, tmp_path):
    shutil.copytree(root / "a", root / "copy")
    (root / "a/gone.png").symlink_to(tmp_path / "nowhere.png")
    assert "gone.png" in train(cli, root)
    trained_on = json.loads((tmp_path / "run/report.json").read_text())["layer"]["trained_on"]
    assert len(trained_on) == 4

    images = ImageFolder(root, is_valid_file=lambda path: "gone" not in path)
    for number, each in enumerate([images, ConcatDataset([Subset(images, range(6))])]):
        with pytest.warns(FCAWarning, match="trained on, which may flatter"):
            evaluate(
                ImagePairs(each, 3),
                tmp_path / f"{number}",
                methods=["fca-kurtosis"],
                layer=tmp_path / "run",
            )
    with pytest.warns(FCAWarning, match="does not name its files"):
        evaluate(
            ImagePairs(list(pictures(2)), 1),
            tmp_path / "list",
            methods=["fca-kurtosis"],
            layer=tmp_path / "run",
        )


def test_runs_that_release_0_3_began_on_copies_resume(root, cli, tmp_path, monkeypatch):
    shutil.copytree(root / "a", root / "copy")
    words = ["evaluate", root, "--pairs", 2, "--methods", "fca-kurtosis", "--out", tmp_path / "e"]
    with monkeypatch.context() as patch:
        patch.setattr(folders, "_without_copies", list)
        train(cli, root)
        cli(*words)
    stored = json.loads((tmp_path / "e/settings.json").read_text())
    del stored["settings"]["image_content"]
    (tmp_path / "e/settings.json").write_text(json.dumps(stored))
    assert "2 epochs" in train(cli, root, "epochs=2", "--resume")
    assert "2 pairs" in cli(*words)


def test_an_archive_must_be_unpacked(cli, tmp_path):
    (tmp_path / "set").mkdir()
    (tmp_path / "set/256_ObjectCategories.tar").write_bytes(b"x")
    for path in (tmp_path / "set", tmp_path / "set/256_ObjectCategories.tar"):
        cli("evaluate", path, "--out", tmp_path / "e", fails="unpack")
        for key in ("sources_folder", "pair_from", "folder"):
            (tmp_path / "c.yaml").write_text(json.dumps({"data": {key: str(path)}}))
            cli("train", tmp_path / "c.yaml", "--out", tmp_path / "run", fails="unpack")


def test_an_error_in_a_worker_is_one_line(root, cli, monkeypatch):
    monkeypatch.setattr(_examples, "_MAX_TRIES", 3)
    said = train(cli, root, "data.patch=[99,99]", "data.workers=1", fails="error: too few of the")
    assert "Traceback" not in said
