"""Exact attention by PyTorch's fused kernel. torch.compile would call the same kernel, so there is one form."""
import torch
import torch.nn.functional as F
from torch.nn.attention import SDPBackend, sdpa_kernel

from timing import time_runs


def measure(shape, causal, backward, warm_up, runs):
    q, k, v = (torch.randn(shape, requires_grad=backward) for _ in range(3))
    upstream = torch.randn(shape) if backward else None

    def step():
        out = F.scaled_dot_product_attention(q, k, v, is_causal=causal)
        if backward:
            torch.autograd.grad(out, (q, k, v), upstream)

    # Naming the kernel turns a silent fall back to the slow one into an error.
    with torch.inference_mode(not backward), sdpa_kernel(SDPBackend.FLASH_ATTENTION):
        return {"seconds": time_runs(step, warm_up, runs), "notes": {"Form": "fused"}}
