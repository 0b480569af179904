from statistics import median
from time import perf_counter

import torch


def time_runs(step, warm_up, runs):
    """The seconds that each call of `step` takes after the warm-up."""
    for _ in range(warm_up):
        step()
    seconds = []
    # Compiling belongs to the warm-up: inside a timed run it would be charged to PyTorch.
    with torch.compiler.set_stance("fail_on_recompile"):
        for _ in range(runs):
            start = perf_counter()
            step()
            seconds.append(perf_counter() - start)
    return seconds


def race(steps, warm_up, rounds):
    """Each named step's median time. They take turns, so that a slow spell of the machine falls on all alike."""
    for step in steps.values():
        time_runs(step, warm_up, 0)
    seconds = {name: [] for name in steps}
    for _ in range(rounds):
        for name, step in steps.items():
            seconds[name] += time_runs(step, 0, 1)
    return {name: median(times) for name, times in seconds.items()}
