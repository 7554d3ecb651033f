"""
Separate voices in a room
=========================

Each voice reaches each microphone with a delay and reverberation, so the mixture is convolutive.
The voices and the room here are synthetic. For a real recording, load it with
``soundfile.read(path)`` and pass the transpose of the samples.
"""

import matplotlib.pyplot as plt
import torch

import torchfca

torch.manual_seed(0)
rate, syllable, syllables = 8000, 1600, 40

# A voice is a row of syllables, each with its own loudness and gliding pitch.
time = torch.linspace(0, 1, syllable)
pitch = (100 + 150 * torch.rand(2, syllables, 1)) * (1 + 0.2 * torch.randn(2, syllables, 1) * time)
phase = 2 * torch.pi * pitch.cumsum(-1) / rate
harmonics = sum((k * phase).sin() / k for k in range(1, 12)) + 0.1 * torch.randn_like(phase)
voices = (torch.rand(2, syllables, 1) ** 2 * (torch.pi * time).sin() ** 2 * harmonics).flatten(1)

# An impulse response is a direct path followed by exponentially decaying noise.
responses = 0.1 * torch.randn(2, 2, 600) * torch.exp(-torch.arange(600) / 110)
responses[[0, 0, 1, 1], [0, 1, 0, 1], [0, 3, 4, 0]] = 1
length = voices.shape[1]
spectra = torch.fft.rfft(responses, 2 * length) * torch.fft.rfft(voices, 2 * length)[:, None]
images = torch.fft.irfft(spectra)[..., :length]  # (voices, microphones, T)
recording = images.sum(0)

result = torchfca.separate_sound(recording, rate, n_sources=2)
before, after = (torch.cdist(images[:, 0], x).amin(1) for x in (recording[:1], result.sources))
print(f"model: {result.model}; the error fell by {20 * (before / after).log10().mean():.0f} dB")

figure, panels = plt.subplots(3, figsize=(8, 5.5), sharex=True, layout="constrained")
sounds = {
    "microphone 1": recording[0],
    "source 1": result.sources[0],
    "source 2": result.sources[1],
}
for panel, (title, sound) in zip(panels, sounds.items(), strict=True):
    panel.specgram(
        sound[: 4 * rate].numpy(), Fs=rate, noverlap=192, cmap="magma", vmin=-75, vmax=-25
    )
    panel.set(title=title, ylabel="Hz")
panels[-1].set_xlabel("seconds")
plt.show()
