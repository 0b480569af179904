"""A training step of a language model, on random tokens."""
import torch

from timing import race, time_runs
from transformer import Trainer

FORMS = {"eager": False, "compiled": True}


def prepare(form, config, recipe):
    trainer = Trainer(config, recipe, compiled=FORMS[form])

    def step():
        tokens = torch.randint(config["vocabularySize"], (recipe["batchSize"], config["maxLength"] + 1))
        trainer.step([(tokens[:, :-1], tokens[:, 1:])])

    return trainer, step


def try_forms(config, recipe, **_):
    return race({form: prepare(form, config, recipe)[1] for form in FORMS}, warm_up=1, rounds=3)


def measure(form, config, recipe, warm_up, runs):
    trainer, step = prepare(form, config, recipe)
    return {"seconds": time_runs(step, warm_up, runs), "notes": {"Parameters": trainer.size}}
