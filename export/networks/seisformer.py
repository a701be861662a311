"""SeisFormer (Ouyang et al. 2025): routed STFT windows and regularised Nystrom attention."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

HOP = 32  # samples that one token labels
ROUTES = ((128, 12), (256, 6), (512, 3))  # window, convolution channels
PHASE_WEIGHT = 1.2
ABLATIONS = ("exact attention", "frequency only", "time only", "fixed window")


def _repeat(tokens: Tensor, times: int) -> Tensor:
    """Each of (batch, tokens, width) `times` in a row."""
    return torch.cat([tokens] * times, dim=2).reshape(-1, tokens.shape[1] * times, tokens.shape[2])


class _Route(nn.Module):
    """One window length: three half-overlapping Hann frames, then a 2-D convolution across them."""

    basis: Tensor

    def __init__(self, window: int, channels: int, width: int) -> None:
        super().__init__()
        self.size, self.stride, self.bins = window // 2, window // 4, window // 4
        angle = 2 * math.pi * torch.arange(self.size)[:, None] * torch.arange(1, self.bins + 1) / self.size
        taper = torch.hann_window(self.size)[:, None] * 2 / math.sqrt(self.size)
        self.register_buffer("basis", torch.cat([angle.cos(), -angle.sin()], dim=1) * taper, persistent=False)
        self.conv = nn.Conv2d(8, channels, 3, padding=1)
        self.project = nn.Linear(channels * self.bins, width)
        self.place = nn.Parameter(torch.zeros(self.stride // HOP, width))

    def forward(self, traces: Tensor) -> tuple[Tensor, Tensor]:
        """Tokens (batch, tokens, width), and log power (batch, frames, bins)."""
        frames = traces.shape[2] // self.stride
        halves = functional.pad(traces, (self.stride // 2,) * 2).reshape(-1, 3, frames + 1, self.stride)
        real, imaginary = (torch.cat([halves[:, :, :-1], halves[:, :, 1:]], dim=3) @ self.basis).split(self.bins, 3)
        power = real * real + imaginary * imaginary
        level = torch.log(torch.cat([power[:, :1] + power[:, 1:2], power[:, 2:]], dim=1) + 0.1) / 2
        maps = functional.relu(self.conv(torch.cat([real / 2, imaginary / 2, level], dim=1)))
        tokens = self.project(maps.transpose(1, 2).flatten(2))
        tokens = (tokens[:, :, None] + self.place).flatten(1, 2)
        return tokens, level.mean(dim=1)


class _Router(nn.Module):
    """Algorithm 1, per hop: trend and period cues choose one window."""

    def __init__(self, scales: tuple[int, ...] = (1, 3, 7, 15), peaks: int = 4) -> None:
        super().__init__()
        self.scales, self.peaks = scales, peaks
        self.weigh = nn.Linear(len(scales), len(scales))
        self.score = nn.Linear(len(scales) + peaks, len(ROUTES))

    def forward(self, traces: Tensor, spectrum: Tensor) -> Tensor:
        """Logits (batch, tokens, routes)."""
        # Band-passed traces have no trend of their own, so the trend is that of their amplitude.
        amplitude = traces.abs().mean(dim=1, keepdim=True).reshape(-1, 1, traces.shape[2] // HOP, HOP).mean(dim=3)
        trends = torch.cat([functional.avg_pool1d(amplitude, k, 1, k // 2) for k in self.scales], 1).transpose(1, 2)
        trend = trends * self.weigh(trends).softmax(dim=2) * len(self.scales)
        period = _repeat(spectrum.topk(self.peaks, dim=2).values, trend.shape[1] // spectrum.shape[1])
        return self.score(torch.cat([trend, period], dim=2))


def tikhonov_inverse(a: Tensor, damping: float = 0.02, iterations: int = 6) -> Tensor:
    """(A'A + damping I)^-1 A' for row-stochastic A, by a fixed number of third-order steps."""
    eye = torch.eye(int(a.shape[-1]), dtype=a.dtype, device=a.device)
    transposed = a.transpose(-1, -2)
    normal = transposed @ a + damping * eye
    inverse = eye / normal.sum(dim=-1, keepdim=True)
    for _ in range(iterations):
        miss = eye - normal @ inverse
        inverse = inverse + inverse @ (miss + miss @ miss)
    return inverse @ transposed


class _Layer(nn.Module):
    def __init__(self, width: int, heads: int, hidden: int, landmarks: int | None) -> None:
        super().__init__()
        self.heads, self.landmarks, self.depth = heads, landmarks, width // heads
        self.norm_attention, self.norm_feed = nn.LayerNorm(width), nn.LayerNorm(width)
        self.qkv, self.merge = nn.Linear(width, 3 * width), nn.Linear(width, width)
        # Landmarks blur order, so a short convolution carries it, as in the Nystromformer.
        self.nearby = nn.Conv1d(width, width, 7, padding=3, groups=width)
        self.feed = nn.Sequential(nn.Linear(width, hidden), nn.GELU(), nn.Linear(hidden, width))

    def _attend(self, q: Tensor, k: Tensor, v: Tensor) -> Tensor:
        def weights(queries: Tensor, keys: Tensor) -> Tensor:
            return (queries @ keys.transpose(-1, -2)).softmax(dim=-1)

        if self.landmarks is None:
            return weights(q, k) @ v
        shape = (-1, self.heads, self.landmarks, q.shape[2] // self.landmarks, self.depth)
        q_marks, k_marks = q.reshape(shape).mean(dim=3), k.reshape(shape).mean(dim=3)
        return weights(q, k_marks) @ (tikhonov_inverse(weights(q_marks, k_marks)) @ (weights(q_marks, k) @ v))

    def forward(self, x: Tensor) -> Tensor:
        normed = self.norm_attention(x)
        q, k, v = (
            self.qkv(normed).reshape(-1, x.shape[1], 3 * self.heads, self.depth).transpose(1, 2).split(self.heads, 1)
        )
        with torch.autocast(x.device.type, enabled=False):
            attended = self._attend(q.float() / math.sqrt(self.depth), k.float(), v.float())
        x = x + self.merge(attended.transpose(1, 2).flatten(2)) + self.nearby(normed.transpose(1, 2)).transpose(1, 2)
        return x + self.feed(self.norm_feed(x))


def _conv(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Module:
    conv = nn.Conv2d(inputs, outputs, (1, kernel), (1, stride), (0, (kernel - stride) // 2), bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU())


class SeisFormer(nn.Module):
    """Labels each sample of one three-component receiver. `ablation` is one of `ABLATIONS`."""

    def __init__(
        self,
        layers: int = 3,
        heads: int = 2,
        width: int = 64,
        hidden: int = 192,
        length: int = 1024,
        ablation: str | None = None,
    ) -> None:
        super().__init__()
        self.length, self.ablation = length, ablation
        self.routes = nn.ModuleList(_Route(window, channels, width) for window, channels in ROUTES)
        self.router = _Router()
        self.stem = nn.Sequential(_conv(3, 16, 7), _conv(16, 32, 8, 4), _conv(32, 32, 5))
        self.embed = _conv(32, width, 8, 8)
        self.position = nn.Parameter(0.02 * torch.randn(length // HOP, width))
        landmarks = None if ablation == "exact attention" else 8
        self.layers = nn.Sequential(*(_Layer(width, heads, hidden, landmarks) for _ in range(layers)))
        self.head = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 128)
        )
        self.label = nn.Sequential(_conv(48, 32, 5), _conv(32, 32, 3), nn.Conv2d(32, 12, 1))

    def _choose(self, logits: Tensor) -> Tensor:
        """One-hot routes; in training, noisy and with a straight-through gradient."""
        if self.ablation == "fixed window":
            logits = logits * 0 + logits.new_tensor([0, 100, 0])
        if self.training:
            logits = logits + 0.3 * torch.randn_like(logits)
        hard = (logits.argmax(dim=2, keepdim=True) == torch.arange(len(ROUTES), device=logits.device)).to(logits.dtype)
        if not self.training:
            return hard
        soft = logits.softmax(dim=2)
        return hard + soft - soft.detach()

    def forward(self, traces: Tensor) -> tuple[Tensor, Tensor]:
        """From (batch, 3, length): logits of P, S and noise alike, and routes (batch, tokens, 3).

        Routes are one-hot, but in training they are the router's probabilities, for the loss.
        """
        routed = [route(traces) for route in self.routes]
        scores = self.router(traces, routed[-1][1]).float()
        choice = self._choose(scores)
        spectral = sum(tokens * choice[:, :, i : i + 1] for i, (tokens, _) in enumerate(routed))
        local = self.stem(traces[:, :, None].contiguous(memory_format=torch.channels_last))
        if self.ablation == "frequency only":
            local = local * 0
        x = self.embed(local)[:, :, 0].transpose(1, 2) + self.position
        x = self.layers(x if self.ablation == "time only" else x + spectral)
        context = self.head(x).reshape(-1, 1, self.length // 4, 16).permute(0, 3, 1, 2)
        logits = self.label(torch.cat([local, context], dim=1)).permute(0, 2, 3, 1)
        return logits.reshape(-1, self.length, 3).transpose(1, 2), scores.softmax(dim=2) if self.training else choice


def routed_cross_entropy(logits: Tensor, routes: Tensor, labels: Tensor) -> Tensor:
    """Class-weighted cross-entropy, and a small reward for routes that are decided, yet all in use.

    Without it the router leaves the choice to the training noise, and at inference takes one route always.
    """
    log_q = logits.float().log_softmax(dim=1)
    entropy = PHASE_WEIGHT * (labels * log_q[:, :2]).sum(dim=1) + (1 - labels.sum(dim=1)) * log_q[:, 2]
    chosen = functional.one_hot(routes.argmax(dim=2), len(ROUTES))  # a route that always comes a close second is unused
    usage = (chosen + routes - routes.detach()).mean(dim=(0, 1)).clamp(min=0)
    decided = (routes * (routes + 1e-6).log()).sum(dim=2).mean() - 2 * (usage * (usage + 1e-6).log()).sum()
    return -entropy.mean() + 0.001 * (2 * math.log(len(ROUTES)) - decided)
