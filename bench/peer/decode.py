"""Greedy decoding with a Llama-style model: rotary positions, RMSNorm, SwiGLU, grouped heads, tied embeddings."""
import torch
import torch.nn.functional as F

from products import PRODUCTS
from timing import race, time_runs

# Written as a sum, a product with one row becomes a threaded loop of the compiler's own, fused with its neighbours.
GENERATED = (lambda weight: weight, lambda x, weight: (x * weight).sum(-1)[None] if len(x) == 1 else x @ weight.T)
FORMS = {f"eager, {name}": (False, *way) for name, way in PRODUCTS.items()}
FORMS["compiled, generated products"] = (True, *GENERATED)
FORMS["compiled, BLAS, transposed weights"] = (True, *PRODUCTS["BLAS, transposed weights"])


def weight(outputs, inputs):
    return torch.empty(outputs, inputs).uniform_(-(inputs**-0.5), inputs**-0.5)


def rms_norm(x, gain):
    return F.rms_norm(x, gain.shape, gain, 1e-5)


class Block:
    def __init__(self, config, capacity, store, linear):
        dim, ffn_dim = config["dim"], config["ffnDim"]
        self.heads, self.key_heads, self.head_dim = config["heads"], config["keyHeads"], dim // config["heads"]
        self.linear = linear
        self.attention_gain, self.ffn_gain = torch.ones(dim), torch.ones(dim)
        self.qkv, self.output = store(weight(dim + 2 * self.key_heads * self.head_dim, dim)), store(weight(dim, dim))
        self.gate_up, self.down = store(weight(2 * ffn_dim, dim)), store(weight(dim, ffn_dim))
        self.weights = [self.attention_gain, self.ffn_gain, self.qkv, self.output, self.gate_up, self.down]
        self.keys, self.values = (torch.zeros(1, self.key_heads, capacity, self.head_dim) for _ in range(2))

    def forward(self, x, places, end, cos, sin):
        """Reads the whole prompt, or one token after it."""
        # [1, heads + 2 * keyHeads, length, headDim]
        qkv = self.linear(rms_norm(x, self.attention_gain), self.qkv).view(1, len(x), -1, self.head_dim).transpose(1, 2)
        qk = qkv[:, : -self.key_heads]
        qk = torch.addcmul(qk * cos, qk.roll(self.head_dim // 2, -1), sin)
        self.keys.index_copy_(2, places, qk[:, self.heads :])
        self.values.index_copy_(2, places, qkv[:, -self.key_heads :])
        q, k, v = qk[:, : self.heads], self.keys[:, :, :end], self.values[:, :, :end]
        if len(x) == 1:
            # The heads that share a key head become rows of one product, so the cache is read once.
            attended = F.scaled_dot_product_attention(q.reshape(1, self.key_heads, -1, self.head_dim), k, v)
        else:
            attended = F.scaled_dot_product_attention(q, k, v, is_causal=True, enable_gqa=True).transpose(1, 2)
        x = x + self.linear(attended.reshape(x.shape), self.output)
        gate, up = self.linear(rms_norm(x, self.ffn_gain), self.gate_up).chunk(2, -1)
        return x + self.linear(F.silu(gate) * up, self.down)


class Llama:
    def __init__(self, form, config, capacity):
        compiled, store, self.linear = FORMS[form]
        tokens = weight(config["vocabularySize"], config["dim"])
        self.output, self.gain = store(tokens), torch.ones(config["dim"])
        self.tokens = tokens if self.output is tokens else self.output.T
        self.blocks = [Block(config, capacity, store, self.linear) for _ in range(config["layers"])]
        self.weights = [self.tokens, self.gain, *(w for block in self.blocks for w in block.weights)]
        half = self.blocks[0].head_dim // 2
        angles = torch.arange(capacity)[:, None] * 10000 ** (-torch.arange(half) / half)
        self.cos, self.sin = angles.cos().repeat(1, 2), torch.cat([-angles.sin(), angles.sin()], 1)
        self.length = 0
        # All blocks share one compiled function: the whole model as one graph takes many minutes to compile.
        self.stages = [torch.compile(f, fullgraph=True) if compiled else f for f in (Block.forward, Llama.choose)]

    def choose(self, x):
        return self.linear(rms_norm(x, self.gain), self.output).argmax(-1)

    def read(self, ids):
        """Adds tokens to the cache, and returns the likeliest one after them."""
        start, end = self.length, self.length + len(ids)
        forward, choose = self.stages if start else (Block.forward, Llama.choose)
        x, places, cos, sin = self.tokens[ids], torch.arange(start, end), self.cos[start:end], self.sin[start:end]
        for block in self.blocks:
            x = forward(block, x, places, end, cos, sin)
        self.length = end
        return choose(self, x[-1:])


def prepare(form, config, prompt, warm_up, runs):
    model = Llama(form, config, prompt + warm_up + runs)
    ids = torch.randint(config["vocabularySize"], (prompt,))

    def step():
        nonlocal ids
        ids = model.read(ids)

    return model, step


@torch.inference_mode()
def try_forms(config, prompt, warm_up, runs):
    steps = {form: prepare(form, config, prompt, warm_up, runs)[1] for form in FORMS}
    return race(steps, warm_up, rounds=runs // 4)


@torch.inference_mode()
def measure(form, config, prompt, warm_up, runs):
    model, step = prepare(form, config, prompt, warm_up, runs)
    return {"seconds": time_runs(step, warm_up, runs), "notes": {"Parameters": sum(w.numel() for w in model.weights)}}
