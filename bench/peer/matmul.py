"""A square product, which PyTorch hands straight to BLAS."""
from statistics import median

import torch

from timing import time_runs


@torch.inference_mode()
def measure(size, warm_up, runs):
    a, b, out = torch.randn(3, size, size)
    seconds = time_runs(lambda: torch.mm(a, b, out=out), warm_up, runs)
    return {"seconds": seconds, "notes": {"GFLOP/s": 2 * size**3 / median(seconds) / 1e9}}
