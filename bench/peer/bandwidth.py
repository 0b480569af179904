"""Reading a large matrix once, by whichever of a sum and a matrix-vector product is faster."""
from statistics import median

import torch

from timing import time_runs


@torch.inference_mode()
def measure(rows, dim, warm_up, runs):
    matrix, vector = torch.full((rows, dim), 0.5), torch.ones(dim)
    seconds = min((time_runs(read, warm_up, runs) for read in (matrix.sum, lambda: matrix.mv(vector))), key=median)
    return {"seconds": seconds, "notes": {"GB/s": 4 * rows * dim / median(seconds) / 1e9}}
