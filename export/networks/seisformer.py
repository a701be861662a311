"""SeisFormer (Ouyang et al. 2025): routed STFT windows and regularised Nystrom attention."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

HOP = 32  # samples that one token labels
ROUTES = ((128, 12), (256, 6), (512, 3))  # each window's length in samples, and the channels of its convolution
ABLATIONS = ("exact attention", "frequency only", "time only", "fixed window")
PUBLISHED: dict[str, Any] = {"layers": 8, "heads": 8, "width": 64, "hidden": 256, "dropout": 0.5, "components": 1}
SMALL: dict[str, Any] = {"layers": 2, "bins": 24}  # those of the shortest window span the band

PHASE_WEIGHT = 1.2  # of P and S in the loss, against 1 for noise
_ROUTING_WEIGHT = 0.001  # of the reward for decided routes; it must not outweigh the picks
_ROUTING_NOISE = 0.3  # added to the router's scores in training, so that every route is tried
_POWER_FLOOR = 0.1  # under the logarithm of a spectrum, where the noise has a power of about 1
_POSITION_SCALE = 0.02  # of the positional embedding at the start, as in BERT
_LOG_FLOOR = 1e-6
_LANDMARKS = 8  # that stand for all tokens in Nystrom attention
_NEARBY = 3  # tokens on either side, in a layer's convolution
_DAMPING = 0.02  # of the Tikhonov inverse
_INVERSE_STEPS = 6  # iterations that give it
_AMPLITUDE_CHANNELS = 8  # of each window's convolution, where all keep the same number of frequencies
_HEAD_WIDTH = 128
_STEM_STRIDE = 4  # samples from one step of the time branch to the next
_STEM_CHANNELS = 32  # of the time branch
_CONTEXT_CHANNELS = _HEAD_WIDTH * _STEM_STRIDE // HOP  # a token's output, spread over the stem's steps in its hop
_CLASSES = 3  # P, S, noise


def _sizes(values: Tensor) -> list[int]:
    """Along all axes but the batch's. As plain numbers they are exported as constants, and not worked out each time."""
    return [int(size) for size in values.shape[1:]]


def _merged(values: Tensor, axis: int) -> Tensor:
    """With one axis and the next made into one."""
    sizes = _sizes(values)
    return values.reshape(-1, *sizes[: axis - 1], sizes[axis - 1] * sizes[axis], *sizes[axis + 1 :])


def _from(values: Tensor, first: int, axis: int) -> Tensor:
    """With no copy in the graph if nothing is left out."""
    return values.narrow(axis, first, _sizes(values)[axis - 1] - first) if first else values


def _repeat(tokens: Tensor, times: int) -> Tensor:
    """Each of (batch, tokens, width) `times` in a row."""
    count, width = _sizes(tokens)
    return torch.cat([tokens] * times, dim=2).reshape(-1, count * times, width)


def _fourier_basis(size: int, bins: int) -> Tensor:
    """The matrix (size, 2 bins) from a frame to the real and then the imaginary parts of its Hann-tapered spectrum."""
    time = torch.arange(size)[:, None]
    frequency = torch.arange(1, bins + 1)
    angle = 2 * math.pi * time * frequency / size
    taper = torch.hann_window(size)[:, None] * 2 / math.sqrt(size)
    return torch.cat([angle.cos(), -angle.sin()], dim=1) * taper


class _Route(nn.Module):
    """One window length: three half-overlapping Hann frames, then a 2-D convolution across them."""

    basis: Tensor

    def __init__(self, window: int, channels: int, width: int, components: int, bins: int | None) -> None:
        super().__init__()
        self.components = components
        self.stride = window // 4
        self.bins = bins or window // 4
        self.has_phase = bins is None
        self.register_buffer("basis", _fourier_basis(window // 2, self.bins), persistent=False)
        levels = 2 if components == 3 else 1  # horizontal and vertical
        self.conv = nn.Conv2d(2 * components * self.has_phase + levels, channels, 3, padding=1)
        self.project = nn.Linear(channels * self.bins, width)
        self.place = nn.Parameter(torch.zeros(self.stride // HOP, width))  # tells a frame's hops apart

    def forward(self, traces: Tensor) -> tuple[Tensor, Tensor]:
        """From (batch, components, samples): tokens (batch, tokens, width), and log amplitude (batch, frames, bins)."""
        count = _sizes(traces)[1] // self.stride
        padded = functional.pad(traces, (self.stride // 2,) * 2)
        halves = padded.reshape(-1, self.components, count + 1, self.stride)
        frames = torch.cat([halves[:, :, :-1], halves[:, :, 1:]], dim=3)
        real, imaginary = (frames @ self.basis).split(self.bins, 3)

        power = real * real + imaginary * imaginary
        if self.components == 3:  # the horizontals are summed, since a tool may be turned any way
            horizontal = power[:, :1] + power[:, 1:2]
            power = torch.cat([horizontal, power[:, 2:]], dim=1)
        level = torch.log(power + _POWER_FLOOR) / 2

        spectrogram = torch.cat([real / 2, imaginary / 2, level], dim=1) if self.has_phase else level
        maps = functional.relu(self.conv(spectrogram))
        by_frame = self.project(_merged(maps.transpose(1, 2), 2))
        by_hop = by_frame[:, :, None] + self.place
        return _merged(by_hop, 1), level.mean(dim=1)


class _Router(nn.Module):
    """The paper's algorithm 1, for each hop: cues of trend and of period choose one window."""

    def __init__(self, scales: tuple[int, ...] = (1, 3, 7, 15), peaks: int = 4) -> None:
        super().__init__()
        self.scales = scales
        self.peaks = peaks
        self.weigh = nn.Linear(len(scales), len(scales))
        self.score = nn.Linear(len(scales) + peaks, len(ROUTES))

    def forward(self, traces: Tensor, spectrum: Tensor) -> Tensor:
        """Scores (batch, tokens, routes), from the traces and the longest window's log amplitude."""
        tokens = _sizes(traces)[1] // HOP
        # Band-passed traces have no trend of their own, so the trend is that of their amplitude.
        envelope = traces.abs().mean(dim=1, keepdim=True)
        amplitude = envelope.reshape(-1, 1, tokens, HOP).mean(dim=3)
        smoothed = [functional.avg_pool1d(amplitude, scale, 1, scale // 2) for scale in self.scales]
        trends = torch.cat(smoothed, 1).transpose(1, 2)
        weights = self.weigh(trends).softmax(dim=2)
        trend = trends * weights * len(self.scales)

        highest = spectrum.topk(self.peaks, dim=2).values
        period = _repeat(highest, tokens // _sizes(spectrum)[0])
        return self.score(torch.cat([trend, period], dim=2))


def tikhonov_inverse(a: Tensor, damping: float = _DAMPING, iterations: int = _INVERSE_STEPS) -> Tensor:
    """(A'A + damping I)^-1 A' for row-stochastic A (..., n, n).

    The inverse comes from Chebyshev's third-order iteration, X <- X (I + E + E^2) with E = I - N X.

    Args:
        a: the matrices A.
        damping: the regularisation.
        iterations: of Chebyshev's formula.
    """
    eye = torch.eye(int(a.shape[-1]), dtype=a.dtype, device=a.device)
    transposed = a.transpose(-1, -2)
    normal = transposed @ a + damping * eye
    inverse = eye / normal.sum(dim=-1, keepdim=True)
    for _ in range(iterations):
        error = eye - normal @ inverse
        inverse = inverse + inverse @ (error + error @ error)
    return inverse @ transposed


def _attention(queries: Tensor, keys: Tensor) -> Tensor:
    return (queries @ keys.transpose(-1, -2)).softmax(dim=-1)


def _segment_means(segments: int, tokens: int, like: Tensor) -> Tensor:
    """The matrix (segments, tokens) that averages runs of tokens. onnxruntime's mean on a middle axis is slow."""
    members = np.repeat(np.eye(segments, dtype=np.float32), tokens // segments, axis=1)
    return torch.from_numpy(members * (segments / tokens)).to(like.device, like.dtype)


class _Layer(nn.Module):
    """One transformer layer. With no `landmarks` its attention is exact."""

    def __init__(self, width: int, heads: int, hidden: int, landmarks: int | None, dropout: float) -> None:
        super().__init__()
        self.heads = heads
        self.landmarks = landmarks
        self.depth = width // heads
        self.norm_attention = nn.LayerNorm(width)
        self.norm_feed = nn.LayerNorm(width)
        self.qkv = nn.Linear(width, 3 * width)
        self.merge = nn.Linear(width, width)
        # Landmarks blur order, so a short convolution carries it, as in the Nystromformer.
        self.nearby = nn.Conv1d(width, width, 2 * _NEARBY + 1, groups=width)
        self.feed = nn.Sequential(nn.Linear(width, hidden), nn.GELU(), nn.Linear(hidden, width))
        self.drop = nn.Dropout(dropout)

    def _attend(self, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        """Nystrom's approximation (Xiong et al. 2021). All are (batch, heads, tokens, depth)."""
        if self.landmarks is None:
            return _attention(query, key) @ value
        query_marks = _segment_means(self.landmarks, int(query.shape[2]), query) @ query
        key_marks = _segment_means(self.landmarks, int(key.shape[2]), key) @ key
        to_marks = _attention(query, key_marks)
        among_marks = tikhonov_inverse(_attention(query_marks, key_marks))
        from_marks = _attention(query_marks, key) @ value
        return to_marks @ (among_marks @ from_marks)

    def _from_nearby(self, tokens: Tensor) -> Tensor:
        """As a 2-D convolution, which onnxruntime runs several times as fast."""
        conv = self.nearby
        planes = tokens.transpose(1, 2)[:, :, None]
        mixed = functional.conv2d(planes, conv.weight[:, :, None], conv.bias, padding=(0, _NEARBY), groups=conv.groups)
        return _merged(mixed, 2).transpose(1, 2)

    def forward(self, tokens: Tensor, first: int = 0) -> Tensor:
        """The tokens from `first` on, each having seen them all."""
        normed = self.norm_attention(tokens)
        projected = self.qkv(normed)
        count = _sizes(tokens)[0]
        by_head = projected.reshape(-1, count, 3 * self.heads, self.depth).transpose(1, 2)
        query, key, value = by_head.split(self.heads, 1)
        with torch.autocast(tokens.device.type, enabled=False):  # the inverse needs more than bfloat16
            full = self.merge.weight.dtype
            attended = self._attend(query.to(full) / math.sqrt(self.depth), key.to(full), value.to(full))
        merged = self.merge(_merged(attended.transpose(1, 2), 2))
        tokens = tokens + self.drop(merged) + self._from_nearby(normed)
        tokens = _from(tokens, first, axis=1)
        fed_forward = self.feed(self.norm_feed(tokens))
        return tokens + self.drop(fed_forward)


def _conv(inputs: int, outputs: int, kernel: int, stride: int = 1) -> nn.Module:
    conv = nn.Conv2d(inputs, outputs, (1, kernel), (1, stride), (0, (kernel - stride) // 2), bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU())


class SeisFormer(nn.Module):
    """Labels each sample of one three-component receiver.

    Args:
        layers: of the transformer.
        heads: of each layer's attention.
        width: of a token.
        hidden: the width of each layer's feed-forward part.
        length: of a window, in samples.
        dropout: after the attention and the feed-forward part, in training.
        components: 3 to see a receiver's channels together; 1 to see each alone, as the paper does.
        bins: each window keeps only the amplitudes of so many of its lowest frequencies; None for whole spectra.
        ablation: one of `ABLATIONS`, or None for the whole network.
    """

    def __init__(
        self,
        layers: int = 3,
        heads: int = 2,
        width: int = 64,
        hidden: int = 192,
        length: int = 1024,
        dropout: float = 0.0,
        components: int = 3,
        bins: int | None = None,
        ablation: str | None = None,
    ) -> None:
        super().__init__()
        self.length = length
        self.components = components
        self.ablation = ablation
        routes = ROUTES if bins is None else [(window, _AMPLITUDE_CHANNELS) for window, _ in ROUTES]
        self.routes = nn.ModuleList(_Route(window, channels, width, components, bins) for window, channels in routes)
        self.router = _Router()
        self.stem = nn.Sequential(
            _conv(components, 16, 7),
            _conv(16, _STEM_CHANNELS, 8, _STEM_STRIDE),
            _conv(_STEM_CHANNELS, _STEM_CHANNELS, 5),
        )
        self.embed = _conv(_STEM_CHANNELS, width, HOP // _STEM_STRIDE, HOP // _STEM_STRIDE)
        self.position = nn.Parameter(_POSITION_SCALE * torch.randn(length // HOP, width))
        landmarks = None if ablation == "exact attention" else _LANDMARKS
        self.layers = nn.Sequential(*(_Layer(width, heads, hidden, landmarks, dropout) for _ in range(layers)))
        self.head = nn.Sequential(
            nn.LayerNorm(width),
            nn.Linear(width, _HEAD_WIDTH),
            nn.ReLU(),
            nn.Linear(_HEAD_WIDTH, _HEAD_WIDTH),
            nn.ReLU(),
            nn.Linear(_HEAD_WIDTH, _HEAD_WIDTH),
        )
        self.label = nn.Sequential(
            _conv(_STEM_CHANNELS + _CONTEXT_CHANNELS, 32, 5),
            _conv(32, 32, 3),
            nn.Conv2d(32, _STEM_STRIDE * _CLASSES, 1),
        )

    def _choose(self, scores: Tensor) -> Tensor:
        """One-hot routes; in training, noisy and with a straight-through gradient (Bengio et al. 2013)."""
        if self.ablation == "fixed window":
            scores = scores * 0 + scores.new_tensor([0, 100, 0])
        if self.training:
            scores = scores + _ROUTING_NOISE * torch.randn_like(scores)
        routes = torch.arange(len(ROUTES), device=scores.device)
        hard = (scores.argmax(dim=2, keepdim=True) == routes).to(scores.dtype)
        if not self.training:
            return hard
        soft = scores.softmax(dim=2)
        return hard + soft - soft.detach()

    def _label(self, traces: Tensor, first: int) -> tuple[Tensor, Tensor]:
        # The frequency branch: each hop takes the token of the window that the router chooses.
        routed = [route(traces) for route in self.routes]
        _, longest_spectrum = routed[-1]
        scores = self.router(traces, longest_spectrum).to(self.position.dtype)
        choice = self._choose(scores)
        spectral = sum(tokens * choice[:, :, route : route + 1] for route, (tokens, _) in enumerate(routed))

        # The time branch.
        local = self.stem(traces[:, :, None].contiguous(memory_format=torch.channels_last))
        if self.ablation == "frequency only":
            local = local * 0
        tokens = self.embed(local)[:, :, 0].transpose(1, 2) + self.position
        if self.ablation != "time only":
            tokens = tokens + spectral

        # Each token's context goes back to its samples, beside the time branch's detail.
        start = max(first - HOP, 0)  # the last convolutions reach into the hop before
        for layer in self.layers:
            tokens = layer(tokens, start // HOP if layer is self.layers[-1] else 0)
        labelled = self.length - start
        context = self.head(tokens).reshape(-1, 1, labelled // _STEM_STRIDE, _CONTEXT_CHANNELS).permute(0, 3, 1, 2)
        local = _from(local, start // _STEM_STRIDE, axis=3)
        logits = self.label(torch.cat([local, context], dim=1)).permute(0, 2, 3, 1)
        logits = logits.reshape(-1, labelled, _CLASSES)
        logits = _from(logits, first - start, axis=1).transpose(1, 2)
        return logits, scores.softmax(dim=2) if self.training else choice

    def forward(self, traces: Tensor, first: int = 0) -> tuple[Tensor, Tensor]:
        """From (batch, 3, length): logits of P, S and noise alike, and routes (batch, tokens, 3).

        The logits begin at the sample `first`, a multiple of `HOP`, and are those that the whole window gives.
        Routes are one-hot, but in training they are the router's probabilities, for the loss.
        Of channels that are seen alone, the logits are averaged, and the routes are the vertical's.
        """
        if self.components == 3:
            return self._label(traces, first)
        logits, routes = self._label(traces.reshape(-1, 1, self.length), first)
        logits = logits.reshape(-1, 3, _CLASSES, self.length - first)
        routes = routes.reshape(-1, 3, self.length // HOP, len(ROUTES))
        return logits.mean(dim=1), routes[:, 2]


def _entropy(probabilities: Tensor) -> Tensor:
    return -(probabilities * (probabilities + _LOG_FLOOR).log()).sum(dim=-1)


def routing_penalty(routes: Tensor) -> Tensor:
    """It is least for routes (batch, tokens, 3) that are decided, yet all in use.

    Without it the router leaves the choice to the training noise, and at inference takes one route always.
    """
    chosen = functional.one_hot(routes.argmax(dim=2), len(ROUTES))  # a route that always comes a close second is unused
    usage = (chosen + routes - routes.detach()).mean(dim=(0, 1)).clamp(min=0)
    undecided = _entropy(routes).mean()
    uneven = math.log(len(ROUTES)) - _entropy(usage)
    return _ROUTING_WEIGHT * (undecided + 2 * uneven)


def routed_cross_entropy(logits: Tensor, routes: Tensor, labels: Tensor) -> Tensor:
    """Class-weighted cross-entropy, and the `routing_penalty`.

    Args:
        logits: (batch, 3, samples), of P, S and noise.
        routes: (batch, tokens, 3), the router's probabilities.
        labels: (batch, 2, samples), of P and S.
    """
    log_probability = logits.float().log_softmax(dim=1)
    of_phases = (labels * log_probability[:, :2]).sum(dim=1)
    of_noise = (1 - labels.sum(dim=1)) * log_probability[:, 2]
    cross_entropy = -(PHASE_WEIGHT * of_phases + of_noise).mean()
    return cross_entropy + routing_penalty(routes)
