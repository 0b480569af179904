"""RecTools' SASRec and HSTU on a leave-one-out split, trained for a set time, with their test NDCG@10 along the way."""
import logging
import time
import warnings

import numpy as np
import pandas as pd
from pytorch_lightning import Trainer, seed_everything
from rectools.dataset import Dataset
from rectools.dataset.context import get_context
from rectools.models import HSTUModel, SASRecModel
from rectools.models.nn.item_net import IdEmbeddingsItemNet

warnings.filterwarnings("ignore")
logging.getLogger("pytorch_lightning").setLevel(logging.ERROR)


def trainer():
    quiet = dict(logger=False, enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False)
    return Trainer(accelerator="cpu", devices=1, **quiet)


def create(name):
    """The shape of RecTools' HSTU tutorial. Its loss and its rate are those that suit a CPU and minutes of training."""
    shape = dict(session_max_len=200, n_factors=50, n_heads=1, n_blocks=2, dropout_rate=0.2)
    recipe = dict(loss="softmax", batch_size=32, lr=0.003, get_trainer_func=trainer)
    common = dict(item_net_block_types=(IdEmbeddingsItemNet,), **shape, **recipe)
    if name == "HSTU":
        return HSTUModel(lightning_module_kwargs={"logits_t": 0.05}, **common)
    return SASRecModel(**common)


def ndcg(model, known, test):
    context = get_context(test) if model.require_recommend_context else None
    lists = model.recommend(test.user_id, known, k=10, filter_viewed=True, on_unsupported_targets="ignore", context=context)
    ranks = lists.merge(test, on=["user_id", "item_id"])["rank"]
    return float((1 / np.log2(ranks + 1)).sum() / len(test))


def measure(name, path, seconds):
    seed_everything(0, verbose=False)
    log = pd.read_csv(path)
    log.columns = ["user_id", "item_id", "weight", "datetime"]
    log = log.assign(weight=1, datetime=pd.to_datetime(log.datetime, unit="s")).sort_values("datetime", kind="stable")
    from_end = log.groupby("user_id").cumcount(ascending=False)
    train, known = (Dataset.construct(log[from_end >= held]) for held in (2, 1))
    model, spent, curve = create(name), 0, []
    for share in (0.2, 0.5, 1):
        while spent < share * seconds:
            started = time.perf_counter()
            model.fit_partial(train, 1, 1)
            spent += time.perf_counter() - started
        score = ndcg(model, known, log[from_end == 0])
        curve.append(f"{score:.4f} at {spent:.0f} s")
    epochs = model.fit_trainer.current_epoch
    return {"seconds": [spent], "notes": {"NDCG@10": f"{score:.4f}", "Epochs": epochs, "On the way": ", ".join(curve[:-1])}}
