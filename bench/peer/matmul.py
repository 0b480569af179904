"""A square product."""
from statistics import median

import torch

from products import PRODUCTS
from timing import race, time_runs


def prepare(form, size):
    store, product = PRODUCTS[form]
    a, b = torch.randn(size, size), store(torch.randn(size, size))
    return lambda: product(a, b)


@torch.inference_mode()
def try_forms(size, **_):
    return race({form: prepare(form, size) for form in PRODUCTS}, warm_up=1, rounds=5)


@torch.inference_mode()
def measure(form, size, warm_up, runs):
    seconds = time_runs(prepare(form, size), warm_up, runs)
    return {"seconds": seconds, "notes": {"GFLOP/s": 2 * size**3 / median(seconds) / 1e9}}
