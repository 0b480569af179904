"""A training step of a language model, on random tokens."""
import torch

from timing import time_runs
from transformer import Trainer, choose_query_block


def measure(config, recipe, warm_up, runs, blocks=None):
    batch, length = recipe["batchSize"], config["maxLength"]
    trainer = Trainer(config, recipe, choose_query_block(config, batch, length, blocks))
    batches = iter(torch.randint(config["vocabularySize"], (warm_up + runs, batch, length + 1)))

    def step():
        tokens = next(batches)
        trainer.step(tokens[:, :-1], tokens[:, 1:])

    return {"seconds": time_runs(step, warm_up, runs), "notes": {"Parameters": trainer.size}}
