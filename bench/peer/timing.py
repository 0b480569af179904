from time import perf_counter


def time_runs(step, warm_up, runs):
    """The seconds that each call of `step` takes after the warm-up."""
    seconds = []
    for _ in range(warm_up + runs):
        start = perf_counter()
        step()
        seconds.append(perf_counter() - start)
    return seconds[warm_up:]
