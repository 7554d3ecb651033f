import io
import json
import math
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from scipy import ndimage
from torch.utils._python_dispatch import TorchDispatchMode

import torchfca
from torchfca._io import demo_data as samples

ROOT = Path(__file__).parent.parent
BLEND = torch.tensor([[0.7, 0.3], [0.35, 0.65]], dtype=torch.float64)


def mixed(sources, channels=None, seed=0):
    """A known mixing, and the mixtures of the standardised sources."""
    generator = torch.Generator().manual_seed(seed)
    mixing = samples.random_mixing(channels or len(sources), len(sources), generator)
    return mixing, torch.tensordot(mixing, samples.standardized(list(sources)), 1)


def shots(photos, degrees, scale, shift):
    """Two noisy exposures of `BLEND`, and the motion (2, 3) from the first to the second."""
    first, second = torch.tensordot(BLEND, photos, 1)
    cos, sin = scale * math.cos(math.radians(degrees)), scale * math.sin(math.radians(degrees))
    linear, center = first.new_tensor([[cos, -sin], [sin, cos]]), first.new_tensor(first.shape) / 2
    offset = center - linear @ center + first.new_tensor(shift)
    back = linear.inverse()
    moved = ndimage.affine_transform(second, back.numpy(), (-back @ offset).numpy(), mode="reflect")
    z = torch.stack([first, torch.from_numpy(moved)])
    return z + 0.01 * torch.randn_like(z), torch.cat([linear, offset[:, None]], 1)


def as_saved(mixtures, noise=0.0, quality=None):
    """Mixtures (p, H, W) over 200 grey levels, with noise, and perhaps through a JPEG file."""
    levels = 28 + 200 * (mixtures - mixtures.min()) / (mixtures.max() - mixtures.min())
    pixels = (levels + noise * torch.randn_like(levels)).round().byte()
    if quality is not None:
        files = [io.BytesIO() for _ in pixels]
        for image, file in zip(pixels, files, strict=True):
            Image.fromarray(image.numpy()).save(file, "JPEG", quality=quality)
        pixels = torch.from_numpy(np.stack([np.asarray(Image.open(file)) for file in files]))
    return pixels.float()


def error(mixing, estimate):
    return float(torchfca.unmixing_error(mixing, getattr(estimate, "mixing", estimate)))


def in_order_of(matrix, reference):
    """The matrix with its columns in the order that fits the reference best."""
    return matrix[:, torch.cdist(reference.T, matrix.T).argmin(1)]


def report(folder):
    return json.loads((folder / "report.json").read_text())


def correlation(a, b):
    pair = torch.stack([torch.as_tensor(x).double().flatten() for x in (a, b)])
    return float(pair.corrcoef()[0, 1])


# Two processes cannot share one card, so they run on the CPU wherever the tests do.
NO_CARD = {"CUDA_VISIBLE_DEVICES": ""}


def torchrun(*arguments):
    """Two gloo processes on loopback."""
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    rendezvous = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    done = subprocess.run(
        [*launcher, *rendezvous, *map(str, arguments)],
        env=os.environ | NO_CARD,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def two_ranks(*arguments):
    """As `torchrun`, without the seconds that its launcher takes to start."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    shared = os.environ | NO_CARD | meeting | {"WORLD_SIZE": "2", "OMP_NUM_THREADS": "1"}

    def run(rank):
        command, own = [sys.executable, *map(str, arguments)], {"RANK": rank, "LOCAL_RANK": rank}
        return subprocess.run(
            command, env=shared | own, capture_output=True, text=True, timeout=200
        )

    with ThreadPoolExecutor(2) as pool:
        ranks = list(pool.map(run, "01"))
    assert not any(done.returncode for done in ranks), [done.stderr for done in ranks]
    return "".join(done.stdout for done in ranks)


def heed_sigint():
    """A shell makes a background job ignore it, and its children with it."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def interrupt(arguments, ready, signal_number):
    """Starts the command line, signals it once `ready()` holds, and returns its status."""
    command = [sys.executable, "-m", "torchfca", *map(str, arguments)]
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, preexec_fn=heed_sigint
    ) as process:
        deadline = time.monotonic() + 120
        while not ready() and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.005)
        process.send_signal(signal_number)
        errors = process.communicate(timeout=60)[1]
    assert "Traceback" not in errors, errors
    return process.returncode


# These make the host wait for a GPU. On the meta device they pass, so they are looked for by name.
WAITING = {"_linalg_check_errors", "_linalg_svd", "_linalg_eigh", "_local_scalar_dense", "nonzero"}


def bursts(batch, channels, *shape):
    """Mixtures of noises whose energy changes every 4 entries."""
    envelope = torch.rand(batch, channels, *shape[:-1], shape[-1] // 4).repeat_interleave(4, -1)
    sources = (torch.randn(batch, channels, *shape) * envelope**3).double()
    mixing = torch.eye(channels) + 0.3 * torch.randn(batch, channels, channels)
    return (mixing.double() @ sources.flatten(2)).view_as(sources) + 1


class Operations(TorchDispatchMode):
    """Notes what runs, on which devices, and under which precision float32 products do."""

    def __init__(self):
        super().__init__()
        self.names, self.devices, self.precisions = set(), set(), set()
        self.launches = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **(options or {}))
        self.launches += not operation.is_view
        outputs = result if isinstance(result, tuple) else (result,)
        name = operation.overloadpacket.__name__
        self.names.add(
            "integer cumsum" if name == "cumsum" and result.dtype == torch.int64 else name
        )
        # The activation checkpointing of torch 2.6 makes an empty tensor on the CPU.
        tensors = [x for x in outputs if isinstance(x, torch.Tensor) and x.numel()]
        self.devices |= {x.device.type for x in tensors}
        if name in ("mm", "bmm") and result.dtype in (torch.float32, torch.complex64):
            self.precisions.add(torch.get_float32_matmul_precision())
        return result
