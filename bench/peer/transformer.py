"""The causal transformer that longspan trains: learned positions, LayerNorm before each branch, tied embeddings."""
import torch
import torch.nn.functional as F
from torch import nn

LOGIT_ROWS = 512


class BlockedLoss(torch.autograd.Function):
    """Summed cross-entropy over states @ table.T. A block of logits gives its gradients while it is still in cache."""

    @staticmethod
    def forward(context, states, table, targets):
        loss, d_states, d_table = 0, torch.empty_like(states), torch.zeros_like(table)
        for x, d_x, wanted in zip(*(whole.split(LOGIT_ROWS) for whole in (states, d_states, targets[:, None]))):
            logits = x @ table.T
            d_logits = torch.softmax(logits, -1, out=logits)
            chances = d_logits.gather(1, wanted)
            loss -= chances.log().sum()
            d_logits.scatter_(1, wanted, chances - 1)
            torch.mm(d_logits, table, out=d_x)
            d_table.addmm_(d_logits.T, x)
        context.save_for_backward(d_states, d_table)
        return loss

    @staticmethod
    def backward(context, upstream):
        return *(upstream * gradient for gradient in context.saved_tensors), None


class Block(nn.Module):
    def __init__(self, config):
        super().__init__()
        dim, ffn_dim = config["dim"], config["ffnDim"]
        self.heads, self.dropout = config["heads"], config["dropout"]
        self.attention_dropout = config.get("attentionDropout", self.dropout)
        self.attention_norm, self.ffn_norm = nn.LayerNorm(dim), nn.LayerNorm(dim)
        self.qkv, self.output = nn.Linear(dim, 3 * dim), nn.Linear(dim, dim)
        self.up, self.down = nn.Linear(dim, ffn_dim), nn.Linear(ffn_dim, dim)
        self.activation = {"relu": F.relu, "gelu": F.gelu}[config["activation"]]

    def forward(self, x):
        batch, length, _ = x.shape
        q, k, v = self.qkv(self.attention_norm(x)).view(batch, length, 3, self.heads, -1).permute(2, 0, 3, 1, 4)
        # On the CPU the fused kernel has no dropout, and any rate above 0 selects the unfused one.
        attended = F.scaled_dot_product_attention(q, k, v, dropout_p=self.attention_dropout, is_causal=True)
        x = x + F.dropout(self.output(attended.transpose(1, 2).reshape(x.shape)), self.dropout)
        return x + F.dropout(self.down(self.activation(self.up(self.ffn_norm(x)))), self.dropout)


class Transformer(nn.Module):
    def __init__(self, config):
        super().__init__()
        dim = config["dim"]
        self.scale = dim**0.5 if config["scaleEmbeddings"] else 1
        self.dropout = config["dropout"]
        self.tokens = nn.Parameter(0.02 * torch.randn(config["vocabularySize"], dim))
        self.positions = nn.Parameter(0.02 * torch.randn(config["maxLength"], dim))
        self.blocks = nn.Sequential(*(Block(config) for _ in range(config["layers"])))
        self.norm = nn.LayerNorm(dim)

    def forward(self, inputs):
        x = torch.add(self.positions[: inputs.shape[1]], F.embedding(inputs, self.tokens), alpha=self.scale)
        return self.norm(self.blocks(F.dropout(x, self.dropout)))


class Trainer:
    """Fused AdamW with clipping by global norm, and weight decay on matrices only."""

    def __init__(self, config, recipe, compiled, ragged=False):
        self.model = Transformer(config)
        self.encode = torch.compile(self.model, fullgraph=True) if compiled else self.model
        self.ragged = ragged
        self.parameters = list(self.model.parameters())
        self.size = sum(p.numel() for p in self.parameters)
        self.clip_norm = recipe["clipNorm"]
        groups = [
            {"params": [p for p in self.parameters if p.ndim >= 2], "weight_decay": recipe["weightDecay"]},
            {"params": [p for p in self.parameters if p.ndim < 2], "weight_decay": 0},
        ]
        self.optimizer = torch.optim.AdamW(groups, recipe["learningRate"], betas=(0.9, recipe["beta2"]), fused=True)

    def summed_loss(self, inputs, targets):
        """Padding is on the right, where causality hides it, and has the target -1."""
        if self.ragged:
            torch._dynamo.maybe_mark_dynamic(inputs, (0, 1))
        states, targets = self.encode(inputs).flatten(0, 1), targets.flatten()
        real = (targets >= 0).nonzero().squeeze(1)
        if len(real) < len(targets):
            states, targets = states.index_select(0, real), targets[real]
        return BlockedLoss.apply(states, self.model.tokens, targets)

    def step(self, parts):
        """One update from a batch, given as parts of (inputs, targets). Returns the summed loss."""
        self.optimizer.zero_grad()
        count, total = sum(int((targets >= 0).sum()) for _, targets in parts), 0
        for part in parts:
            loss = self.summed_loss(*part)
            (loss / count).backward()
            total += loss.item()
        nn.utils.clip_grad_norm_(self.parameters, self.clip_norm, foreach=True)
        self.optimizer.step()
        return total
