"""
Fine-tune a network behind the layer
====================================

Each sample is two noisy blends of two Caltech-256 photographs, mixed on the device by a matrix of
its own. ``InstanceFCA`` unmixes and denoises them, and a pretrained ResNet-18 learns the class of
each output. The script needs the ``resnet`` extra, and runs on a CPU, on a GPU and under
``torchrun``. Started again, it continues from its checkpoint::

    python examples/train_on_gpu.py caltech256/256_ObjectCategories
    torchrun --nproc-per-node 2 examples/train_on_gpu.py caltech256/256_ObjectCategories
"""

import os
import time
from argparse import ArgumentParser
from pathlib import Path

import timm
import torch
from torch import Tensor, distributed, nn
from torch.utils.data import DataLoader, DistributedSampler, Subset
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2

import torchfca
from torchfca.nn import InstanceFCA, RandomMixing
from torchfca.training import Checkpoint

parser = ArgumentParser(description="Fine-tunes ResNet-18 behind InstanceFCA.")
parser.add_argument("root", type=Path, help="a folder with a subfolder for each class")
parser.add_argument("--out", type=Path, default=Path("runs/resnet"))
parser.add_argument("--untrained", action="store_true", help="download no weights")
for name, default in {"epochs": 10, "pairs": 32, "size": 224, "noise": 2, "workers": 2}.items():
    parser.add_argument(f"--{name}", type=int, default=default)
arguments = parser.parse_args()

has_card, is_distributed = torch.cuda.is_available(), "RANK" in os.environ
device = torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if has_card else "cpu")
if has_card:
    torch.cuda.set_device(device)
if is_distributed:
    distributed.init_process_group("nccl" if has_card else "gloo")
torch.manual_seed(int(os.environ.get("RANK", 0)))


def loader(is_training: bool) -> DataLoader:
    """Workers only decode and crop. Every fifth image is held out, in a fixed random order."""
    augment = [v2.RandomResizedCrop(arguments.size, (0.5, 1)), v2.RandomHorizontalFlip()]
    crop = augment if is_training else [v2.Resize(arguments.size), v2.CenterCrop(arguments.size)]
    images = ImageFolder(arguments.root, v2.Compose([*crop, v2.PILToTensor()]))
    order = torch.randperm(len(images), generator=torch.Generator().manual_seed(0)).tolist()
    chosen = [index for index in order if bool(index % 5) == is_training]
    part = Subset(images, chosen[: len(chosen) // 2 * 2])
    sampler = DistributedSampler(part) if is_distributed and is_training else None
    return DataLoader(
        part,
        2 * arguments.pairs,
        shuffle=is_training and sampler is None,
        sampler=sampler,
        drop_last=is_training,
        num_workers=arguments.workers,
        persistent_workers=arguments.workers > 0,
        pin_memory=has_card,
    )


class Classifier(nn.Module):
    """Gives the logits of every picture. Output k of the layer is the picture of channel k."""

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.mix = RandomMixing("blend", noise=arguments.noise)
        self.unmix = InstanceFCA(2, scale="blend", denoise=True)
        self.normalize = v2.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
        self.network = timm.create_model(
            "resnet18.a1_in1k", not arguments.untrained, num_classes=classes
        )

    def forward(self, pixels: Tensor, seen: str = "behind the layer") -> Tensor:
        x = pixels.unflatten(0, (-1, 2)) / 255
        if seen != "clean":
            x = self.mix(x)[0]
        if seen == "behind the layer":
            x = self.unmix(x).clamp(0, 1)
        x = self.normalize(x.flatten(0, 1))
        return self.network(x.contiguous(memory_format=torch.channels_last))


def main() -> None:
    training, validation = loader(is_training=True), loader(is_training=False)
    classes = len(ImageFolder(arguments.root).classes)
    model = Classifier(classes).to(device, memory_format=torch.channels_last)
    optimizer = torch.optim.AdamW(model.parameters(), 3e-4, fused=True)
    checkpoint = Checkpoint(arguments.out / "checkpoint.pt")
    trainer = torchfca.Trainer(
        model,
        task_loss=lambda logits, batch: nn.functional.cross_entropy(logits, batch[1]),
        scheduler=torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, arguments.epochs),
        autocast=torch.bfloat16 if has_card else None,
        max_grad_norm=1.0,
        max_epochs=arguments.epochs,
        callbacks=[checkpoint],
    )
    checkpoint.restore(trainer)
    start = time.perf_counter()
    if len(trainer.history) < arguments.epochs:
        trainer.fit(training, validation=validation)
    seconds, loss = time.perf_counter() - start, trainer.history[-1]["validation_loss"]
    if is_distributed:
        distributed.destroy_process_group()
    if os.environ.get("RANK", "0") != "0":
        return
    print(f"{seconds:.0f} s; validation loss {loss:.3f}")
    model.eval()
    for seen in ("mixtures", "behind the layer", "clean"):
        with torch.no_grad():
            hits = [model(x.to(device), seen).argmax(1).cpu() == y for x, y in validation]
        print(f"accuracy, {seen}: {torch.cat(hits).float().mean():.1%}")


if __name__ == "__main__":
    main()
