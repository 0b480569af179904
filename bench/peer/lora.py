"""A LoRA step on a Llama, written for speed: merged projections, a choice of products, and no logits kept."""
import torch
import torch.nn.functional as F

from decode import rms_norm, weight
from products import PRODUCTS, onednn
from timing import race, time_runs
from transformer import LOGIT_ROWS


@torch.library.custom_op("peer::onednn", mutates_args=())
def opaque_onednn(x: torch.Tensor, matrix: torch.Tensor) -> torch.Tensor:
    """The compiler takes oneDNN's own operator only with constant weights."""
    return onednn(x, matrix)


opaque_onednn.register_fake(lambda x, matrix: x.new_empty(len(x), len(matrix)))

FORMS = {"eager, BLAS": (False, F.linear), "compiled, BLAS": (True, F.linear)}
if "oneDNN" in PRODUCTS:
    FORMS.update({"eager, oneDNN": (False, onednn), "compiled, oneDNN": (True, opaque_onednn)})


class Frozen(torch.autograd.Function):
    """x @ matrix.T, with a gradient for x alone. oneDNN's product has none of its own."""

    @staticmethod
    def forward(context, x, matrix, product):
        context.save_for_backward(matrix)
        context.product = product
        return product(x, matrix)

    @staticmethod
    def backward(context, upstream):
        return context.product(upstream, context.saved_tensors[0].T), None, None


class FrozenLoss(torch.autograd.Function):
    """Mean cross-entropy over states @ table.T, a block of logits at a time."""

    @staticmethod
    def forward(context, states, table, targets, product):
        loss, parts = 0, []
        for x, wanted in zip(states.split(LOGIT_ROWS), targets[:, None].split(LOGIT_ROWS)):
            logits = product(x, table)
            d_logits = torch.softmax(logits, -1, out=logits)
            chances = d_logits.gather(1, wanted)
            loss -= chances.log().sum()
            parts.append(product(d_logits.scatter_(1, wanted, chances - 1), table.T))
        context.save_for_backward(torch.cat(parts) / len(targets))
        return loss / len(targets)

    @staticmethod
    def backward(context, upstream):
        return upstream * context.saved_tensors[0], None, None, None


class Adapted:
    """Linear layers that share an input: one frozen product, and an adapter for each."""

    def __init__(self, inputs, outputs, adapters, product):
        self.outputs, self.product = outputs, product
        self.rank, self.scale = adapters["rank"], adapters["alpha"] / adapters["rank"]
        self.matrix = weight(sum(outputs), inputs)
        self.a = weight(len(outputs) * self.rank, inputs).requires_grad_()
        self.b = [torch.zeros(size, self.rank, requires_grad=True) for size in outputs]

    def __call__(self, x):
        wide = Frozen.apply(x, self.matrix, self.product).split(self.outputs, -1)
        narrow = F.linear(x, self.a).split(self.rank, -1)
        return [torch.addmm(y, low, b.T, alpha=self.scale) for y, low, b in zip(wide, narrow, self.b)]


class Block:
    def __init__(self, config, adapters, product):
        dim, ffn_dim = config["dim"], config["ffnDim"]
        self.head_dim = dim // config["heads"]
        keys = config["keyHeads"] * self.head_dim
        self.attention_gain, self.ffn_gain = torch.ones(dim), torch.ones(dim)
        shapes = [(dim, [dim, keys, keys]), (dim, [dim]), (dim, [ffn_dim, ffn_dim]), (ffn_dim, [dim])]
        self.layers = [Adapted(*shape, adapters, product) for shape in shapes]

    def forward(self, x, cos, sin):
        qkv, output, gate_up, down = self.layers
        # [1, heads, length, headDim]
        q, k, v = (y.view(1, len(x), -1, self.head_dim).transpose(1, 2) for y in qkv(rms_norm(x, self.attention_gain)))
        q, k = (torch.addcmul(y * cos, y.roll(self.head_dim // 2, -1), sin) for y in (q, k))
        attended = F.scaled_dot_product_attention(q, k, v, is_causal=True, enable_gqa=True)
        x = x + output(attended.transpose(1, 2).reshape(x.shape))[0]
        gate, up = gate_up(rms_norm(x, self.ffn_gain))
        return x + down(F.silu(gate) * up)[0]


def optimize(trained, recipe, loss):
    """Gives the function that makes one step."""
    optimizer = torch.optim.AdamW(
        trained, recipe["learningRate"], (0.9, recipe["beta2"]), weight_decay=recipe["weightDecay"], fused=True
    )

    def step():
        loss().backward()
        torch.nn.utils.clip_grad_norm_(trained, recipe["clipNorm"], foreach=True)
        optimizer.step()
        optimizer.zero_grad()

    return step


def prepare(form, config, adapters, recipe):
    compiled, product = FORMS[form]
    table, gain = weight(config["vocabularySize"], config["dim"]), torch.ones(config["dim"])
    blocks = [Block(config, adapters, product) for _ in range(config["layers"])]
    trained = [matrix for block in blocks for layer in block.layers for matrix in (layer.a, *layer.b)]
    half = blocks[0].head_dim // 2
    angles = torch.arange(config["maxLength"])[:, None] * config["rotaryBase"] ** (-torch.arange(half) / half)
    cos, sin = angles.cos().repeat(1, 2), torch.cat([-angles.sin(), angles.sin()], 1)
    forward = torch.compile(Block.forward, fullgraph=True) if compiled else Block.forward

    def loss():
        tokens = torch.randint(config["vocabularySize"], (config["maxLength"] + 1,))
        # Without a gradient the first block would be compiled apart, to save a thousandth of the work.
        x = table[tokens[:-1]].requires_grad_(compiled)
        for block in blocks:
            x = forward(block, x, cos, sin)
        return FrozenLoss.apply(rms_norm(x, gain), table, tokens[1:], product)

    return trained, optimize(trained, recipe, loss)


def try_forms(config, adapters, recipe, **_):
    # A tenth of the blocks and of the vocabulary keeps their shares of the work.
    sample = {**config, "layers": max(1, config["layers"] // 10), "vocabularySize": config["vocabularySize"] // 10}
    return race({form: prepare(form, sample, adapters, recipe)[1] for form in FORMS}, warm_up=1, rounds=3)


def measure(form, config, adapters, recipe, warm_up, runs):
    trained, step = prepare(form, config, adapters, recipe)
    return {"seconds": time_runs(step, warm_up, runs), "notes": {"Trained": sum(matrix.numel() for matrix in trained)}}
