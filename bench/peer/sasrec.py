"""Training epochs of SASRec, with cross-entropy over all items."""
from itertools import islice

import torch
from torch.nn.utils.rnn import pad_sequence

from timing import time_runs
from transformer import Trainer, choose_query_block


def shuffled_batches(sequences, size):
    """Inputs and targets, padded only to the longest sequence of each batch."""
    for users in torch.randperm(len(sequences)).split(size):
        padded = pad_sequence([sequences[user] for user in users.tolist()], batch_first=True, padding_value=-1)
        yield padded[:, :-1].clamp(min=0), padded[:, 1:]


def measure(config, recipe, sequences, warm_up, epochs):
    sequences = [torch.tensor(items) for items in sequences]
    block = choose_query_block(config, recipe["batchSize"], max(map(len, sequences)) - 1)
    trainer = Trainer(config, recipe, block)
    for batch in islice(shuffled_batches(sequences, recipe["batchSize"]), warm_up):
        trainer.step(*batch)

    trainer = Trainer(config, recipe, block)
    losses = []

    def epoch():
        total = 0
        for inputs, targets in shuffled_batches(sequences, recipe["batchSize"]):
            total += trainer.step(inputs, targets) * int((targets >= 0).sum())
        losses.append(total / sum(len(items) - 1 for items in sequences))

    seconds = time_runs(epoch, 0, epochs)
    return {"seconds": seconds, "notes": {"Parameters": trainer.size, "First epoch loss": losses[0]}}
