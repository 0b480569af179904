"""Training epochs of SASRec, with cross-entropy over all items."""
from functools import partial

import torch
from torch.nn.utils.rnn import pad_sequence

from timing import race, time_runs
from transformer import Trainer

FORMS = {
    f"{'compiled' if compiled else 'eager'}, batches in {parts} parts": (compiled, parts)
    for compiled in (False, True)
    for parts in (4, 8)
}


def shuffled_batches(sequences, size):
    return [[sequences[user] for user in users.tolist()] for users in torch.randperm(len(sequences)).split(size)]


def split_by_length(batch, count):
    """Parts of like length, each padded to its own longest: the same update, with little work spent on padding."""
    batch, size = sorted(batch, key=len), -(-len(batch) // count)
    parts = (pad_sequence(batch[i : i + size], batch_first=True, padding_value=-1) for i in range(0, len(batch), size))
    return [(padded[:, :-1].clamp(min=0), padded[:, 1:]) for padded in parts]


def prepare(form, config, recipe):
    compiled, parts = FORMS[form]
    trainer = Trainer(config, recipe, compiled, ragged=True)
    return trainer, lambda batches: sum(trainer.step(split_by_length(batch, parts)) for batch in batches)


def try_forms(config, recipe, sequences, **_):
    sample = shuffled_batches([torch.tensor(items) for items in sequences], recipe["batchSize"])[:1]
    return race({form: partial(prepare(form, config, recipe)[1], sample) for form in FORMS}, warm_up=1, rounds=5)


def measure(form, config, recipe, sequences, warm_up, epochs):
    sequences = [torch.tensor(items) for items in sequences]
    # The last batch is smaller, and could otherwise set off a compilation inside the timing.
    batches = shuffled_batches(sequences, recipe["batchSize"])
    prepare(form, config, recipe)[1](batches[:warm_up] + batches[-1:])

    trainer, train = prepare(form, config, recipe)
    losses = []
    seconds = time_runs(lambda: losses.append(train(shuffled_batches(sequences, recipe["batchSize"]))), 0, epochs)
    first_loss = losses[0] / sum(len(items) - 1 for items in sequences)
    return {"seconds": seconds, "notes": {"Parameters": trainer.size, "First epoch loss": first_loss}}
