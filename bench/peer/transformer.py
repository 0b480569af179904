"""The causal transformer that longspan trains: learned positions, LayerNorm before each branch, tied embeddings."""
import torch
import torch.nn.functional as F
from torch import nn

from attention import attend, fastest_block


class Block(nn.Module):
    def __init__(self, config, query_block):
        super().__init__()
        dim, ffn_dim = config["dim"], config["ffnDim"]
        self.heads, self.dropout, self.query_block = config["heads"], config["dropout"], query_block
        self.attention_norm, self.ffn_norm = nn.LayerNorm(dim), nn.LayerNorm(dim)
        self.qkv, self.output = nn.Linear(dim, 3 * dim), nn.Linear(dim, dim)
        self.up, self.down = nn.Linear(dim, ffn_dim), nn.Linear(ffn_dim, dim)
        self.activation = {"relu": F.relu, "gelu": F.gelu}[config["activation"]]

    def forward(self, x):
        batch, length, _ = x.shape
        q, k, v = self.qkv(self.attention_norm(x)).view(batch, length, 3, self.heads, -1).permute(2, 0, 3, 1, 4)
        attended = attend(q, k, v, self.query_block, dropout=self.dropout).transpose(1, 2).reshape(x.shape)
        x = x + F.dropout(self.output(attended), self.dropout)
        return x + F.dropout(self.down(self.activation(self.up(self.ffn_norm(x)))), self.dropout)


class Transformer(nn.Module):
    def __init__(self, config, query_block):
        super().__init__()
        dim = config["dim"]
        self.scale = dim**0.5 if config["scaleEmbeddings"] else 1
        self.dropout = config["dropout"]
        self.tokens = nn.Parameter(0.02 * torch.randn(config["vocabularySize"], dim))
        self.positions = nn.Parameter(0.02 * torch.randn(config["maxLength"], dim))
        self.blocks = nn.Sequential(*(Block(config, query_block) for _ in range(config["layers"])))
        self.norm = nn.LayerNorm(dim)

    def forward(self, inputs, targets):
        """The mean loss. Padding is on the right, where causality hides it, and has the target -1."""
        x = torch.add(self.positions[: inputs.shape[1]], F.embedding(inputs, self.tokens), alpha=self.scale)
        states, targets = self.blocks(F.dropout(x, self.dropout)).flatten(0, 1), targets.flatten()
        real = (targets >= 0).nonzero().squeeze(1)
        if len(real) < len(targets):
            states, targets = states.index_select(0, real), targets[real]
        return F.cross_entropy(F.linear(self.norm(states), self.tokens), targets)


def choose_query_block(config, batch, length, blocks=None):
    shape = [batch, config["heads"], length, config["dim"] // config["heads"]]
    return fastest_block(shape, config["dropout"], blocks or [size for size in (64, 128) if size < length] + [length])


class Trainer:
    """AdamW with clipping by global norm, and weight decay on matrices only."""

    def __init__(self, config, recipe, query_block):
        self.model = Transformer(config, query_block)
        self.parameters = list(self.model.parameters())
        self.size = sum(p.numel() for p in self.parameters)
        self.clip_norm = recipe["clipNorm"]
        groups = [
            {"params": [p for p in self.parameters if p.ndim >= 2], "weight_decay": recipe["weightDecay"]},
            {"params": [p for p in self.parameters if p.ndim < 2], "weight_decay": 0},
        ]
        self.optimizer = torch.optim.AdamW(groups, recipe["learningRate"], betas=(0.9, recipe["beta2"]))

    def step(self, inputs, targets):
        self.optimizer.zero_grad(set_to_none=True)
        loss = self.model(inputs, targets)
        loss.backward()
        nn.utils.clip_grad_norm_(self.parameters, self.clip_norm)
        self.optimizer.step()
        return loss.item()
