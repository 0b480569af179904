"""Exact attention, by PyTorch's fused kernel where it has one and from batched products otherwise."""
from functools import lru_cache
from statistics import median

import torch
import torch.nn.functional as F

from timing import time_runs


@lru_cache
def future_mask(length):
    return torch.full((length, length), -torch.inf).triu_(1)


def attend(q, k, v, block, causal=True, dropout=0.0):
    """[batch, heads, length, headDim] in and out. Smaller blocks of queries stay in cache and skip masked keys."""
    if hasattr(F, "scaled_dot_product_attention"):
        return F.scaled_dot_product_attention(q, k, v, dropout_p=dropout, is_causal=causal)
    shape = q.shape
    q, k, v = (x.flatten(0, 1) for x in (q * shape[-1] ** -0.5, k, v))
    parts, end = [], 0
    for queries in q.split(block, 1):
        start, end = end, end + queries.shape[1]
        keys, values = (k[:, :end], v[:, :end]) if causal and end < shape[2] else (k, v)
        scores = torch.bmm(queries, keys.transpose(1, 2))
        if causal:
            # A constant added in place leaves the gradient as it is, so autograd need not see it.
            scores.detach()[:, :, start:].add_(future_mask(block)[: end - start, : end - start])
        parts.append(torch.bmm(F.dropout(scores.softmax(-1), dropout), values))
    return (torch.cat(parts, 1) if len(parts) > 1 else parts[0]).view(shape)


def measure(shape, causal, backward, block, warm_up, runs, dropout=0.0):
    q, k, v = (torch.randn(shape, requires_grad=backward) for _ in range(3))
    upstream = torch.randn(shape) if backward else None

    def step():
        out = attend(q, k, v, block, causal, dropout)
        if backward:
            torch.autograd.grad(out, (q, k, v), upstream)

    with torch.inference_mode(not backward):
        return {"seconds": time_runs(step, warm_up, runs)}


def fastest_block(shape, dropout, blocks):
    """The block size under which causal attention of this shape trains fastest."""
    if len(blocks) == 1:
        return blocks[0]
    return min(blocks, key=lambda block: median(measure(shape, True, True, block, 1, 3, dropout)["seconds"]))
