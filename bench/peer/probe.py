"""Checks the BLAS kernel that the environment selects, and times a small sample of each kind of work."""
from statistics import median

import torch

import decode
import lm_step
import matmul
from versions import ask_openblas


def products_are_correct(large):
    for m, k, n in [(1, 576, 192), (37, 53, 29), (200, 64, 200), (large, large + 3, large - 5)]:
        for a in (torch.randn(m, k), torch.randn(k, m).T):
            for b in (torch.randn(k, n), torch.randn(n, k).T):
                # Freivalds' check, by sums of element-wise products so that it does not rest on BLAS itself.
                x = torch.randn(n, dtype=torch.float64)
                inner = (b * x).sum(1)
                expected = (a * inner).sum(1)
                for actual in (((a @ b) * x).sum(1), torch.mv(a, inner.float())):
                    if not (actual - expected).abs().max() < 1e-4 * (k * n) ** 0.5:
                        return False
    return True


def measure(quick):
    scale = 1 if quick else 8
    training = dict(layers=1, dim=32 * scale, heads=4, ffnDim=128 * scale, vocabularySize=256, maxLength=32 * scale)
    training.update(activation="gelu", dropout=0, scaleEmbeddings=False)
    recipe = dict(batchSize=4, learningRate=1e-3, beta2=0.99, weightDecay=0.1, clipNorm=1)
    decoding = dict(layers=3, dim=72 * scale, heads=9, keyHeads=3, ffnDim=192 * scale, vocabularySize=256)
    samples = {
        "products": matmul.measure(128 * scale, warm_up=2, runs=7),
        "training": lm_step.measure(training, recipe, warm_up=1, runs=5, blocks=[128]),
        "decoding": decode.measure(decoding, prompt=16, warm_up=4, runs=24),
    }
    return {
        "correct": products_are_correct(128 * scale),
        "kernel": ask_openblas("openblas_get_corename"),
        "seconds": {profile: median(sample["seconds"]) for profile, sample in samples.items()},
    }
