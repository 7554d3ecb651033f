"""Train the layer in a plain PyTorch loop, on clips of sound."""

import torch
from torch.utils.data import DataLoader

import torchfca

torch.manual_seed(0)
device = "cuda" if torch.cuda.is_available() else "cpu"

# 64 clips of two sources: a tone of random pitch, and noise that comes and goes.
time = torch.arange(4000) / 8000
tones = torch.sin(2 * torch.pi * (200 + 600 * torch.rand(64, 1)) * time)
bursts = torch.randn(64, 4000) * torch.rand(64, 10).pow(3).repeat_interleave(400, 1)
mixing = torch.tensor([[1.0, 0.6], [0.5, 1.0]])
clips = mixing @ torch.stack([tones / tones.std(), bursts / bursts.std()], 1)

layer = torchfca.FCA(2, embedding="stft", orthogonal=False, device=device)
optimizer = torch.optim.Adam(layer.parameters(), lr=0.1)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 30)

for _ in range(30):
    for batch in DataLoader(clips, batch_size=16, shuffle=True):
        loss = layer.loss(layer(batch.to(device)))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    schedule.step()

layer.eval()
print(f"unmixing error {torchfca.unmixing_error(mixing, layer.mixing):.1e}")
