"""Greedy decoding with a Llama-style model: rotary positions, RMSNorm, SwiGLU, grouped heads, tied embeddings."""
import torch
import torch.nn.functional as F

from attention import future_mask
from timing import time_runs


def weight(outputs, inputs):
    return torch.empty(outputs, inputs).uniform_(-(inputs**-0.5), inputs**-0.5)


def linear(x, matrix):
    # OpenBLAS repacks the whole matrix for a matrix product, even with one row. It does not for a vector.
    return torch.mv(matrix, x[0])[None] if len(x) == 1 else F.linear(x, matrix)


def rms_norm(x, gain):
    return x * x.square().mean(-1, keepdim=True).add_(1e-5).rsqrt_() * gain


class Block:
    def __init__(self, config, capacity):
        dim, ffn_dim = config["dim"], config["ffnDim"]
        self.heads, self.key_heads, self.head_dim = config["heads"], config["keyHeads"], dim // config["heads"]
        self.attention_gain, self.ffn_gain = torch.ones(dim), torch.ones(dim)
        self.qkv, self.output = weight(dim + 2 * self.key_heads * self.head_dim, dim), weight(dim, dim)
        self.gate_up, self.down = weight(2 * ffn_dim, dim), weight(dim, ffn_dim)
        self.weights = [self.attention_gain, self.ffn_gain, self.qkv, self.output, self.gate_up, self.down]
        self.keys, self.values = torch.zeros(2, self.key_heads, capacity, self.head_dim)

    def forward(self, x, start, cos, sin):
        length, end = len(x), start + len(x)
        # [heads + 2 * keyHeads, length, headDim]
        qkv = linear(rms_norm(x, self.attention_gain), self.qkv).view(length, -1, self.head_dim).transpose(0, 1)
        qk = qkv[: -self.key_heads]
        qk = torch.addcmul(qk * cos, qk.roll(self.head_dim // 2, -1), sin)
        self.keys[:, start:end], self.values[:, start:end] = qk[self.heads :], qkv[-self.key_heads :]
        # The heads that share a key head become rows of one product, so the cache is never repeated or copied.
        q = qk[: self.heads].reshape(self.key_heads, -1, self.head_dim) * self.head_dim**-0.5
        scores = torch.bmm(q, self.keys[:, :end].transpose(1, 2))
        if length > 1:
            scores.view(self.heads, length, end)[:, :, start:].add_(future_mask(length))
        attended = torch.bmm(scores.softmax(-1), self.values[:, :end]).view(self.heads, length, -1)
        x = x + linear(attended.transpose(0, 1).reshape(x.shape), self.output)
        gate, up = linear(rms_norm(x, self.ffn_gain), self.gate_up).chunk(2, -1)
        return x + linear(F.silu(gate).mul_(up), self.down)


class Llama:
    def __init__(self, config, capacity):
        self.tokens, self.gain = weight(config["vocabularySize"], config["dim"]), torch.ones(config["dim"])
        self.blocks = [Block(config, capacity) for _ in range(config["layers"])]
        self.weights = [self.tokens, self.gain, *(w for block in self.blocks for w in block.weights)]
        half = self.blocks[0].head_dim // 2
        angles = torch.arange(capacity)[:, None] * 10000 ** (-torch.arange(half) / half)
        self.cos, self.sin = angles.cos().repeat(1, 2), torch.cat([-angles.sin(), angles.sin()], 1)
        self.length = 0

    def forward(self, ids):
        """Adds tokens to the cache, and returns the logits after the last: [1, vocabulary]."""
        start, self.length = self.length, self.length + len(ids)
        x, cos, sin = self.tokens[ids], self.cos[start : self.length], self.sin[start : self.length]
        for block in self.blocks:
            x = block.forward(x, start, cos, sin)
        return linear(rms_norm(x[-1:], self.gain), self.tokens)


@torch.inference_mode()
def measure(config, prompt, warm_up, runs):
    model = Llama(config, prompt + warm_up + runs)
    ids = torch.randint(config["vocabularySize"], (prompt,))

    def step():
        nonlocal ids
        ids = model.forward(ids).argmax(-1)

    return {"seconds": time_runs(step, warm_up, runs), "notes": {"Parameters": sum(w.numel() for w in model.weights)}}
