"""Has exporter.ts export models, and records what Transformers computes with the folders."""
import json
import subprocess
from pathlib import Path

import torch
import transformers as tr
from sentence_transformers import CrossEncoder, SentenceTransformer

AUTO = {
    "CausalLM": tr.AutoModelForCausalLM,
    "LMHeadModel": tr.AutoModelForCausalLM,
    "MaskedLM": tr.AutoModelForMaskedLM,
    "Classification": tr.AutoModelForSequenceClassification,
}


def output_of(folder, model, tokenizer, job):
    if Path(folder, "modules.json").exists():
        return SentenceTransformer(folder).encode(job["texts"])
    name = type(model).__name__
    if name.endswith("MaskedLM"):
        return model(**tokenizer(job["texts"][0], return_tensors="pt")).logits
    if not name.endswith("Classification"):
        return model(input_ids=torch.tensor([job["exports"]["ids"]])).logits
    if model.config.num_labels == 1:
        return CrossEncoder(folder).predict(job["pairs"])
    length = job["encoderLength"]
    batches = [tokenizer(*pair, truncation=True, max_length=length, return_tensors="pt") for pair in job["pairs"]]
    return torch.cat([model(**batch).logits for batch in batches]).softmax(-1)


def read_back(name, ours, job):
    folder = f"exported/{name}"
    auto = next(auto for ending, auto in AUTO.items() if ours["architecture"].endswith(ending))
    model, report = auto.from_pretrained(folder, output_loading_info=True)
    tokenizer = tr.AutoTokenizer.from_pretrained(folder) if "tokens" in ours else None
    theirs = {
        "architecture": type(model).__name__,
        "output": output_of(folder, model, tokenizer, job).reshape(-1),
        "complaints": [str(item) for items in report.values() for item in items],
    }
    if tokenizer:
        theirs["tokens"] = tokenizer(job["texts"]).input_ids
    if tokenizer and tokenizer.chat_template:
        theirs["prompt"] = tokenizer.apply_chat_template(job["request"], add_generation_prompt=True, return_dict=False)
        theirs["stops"] = model.generation_config.eos_token_id
    return {"ours": ours, "theirs": theirs}


def exported(job):
    subprocess.run(job["exports"]["command"], check=True)
    results = json.loads(Path("exported.json").read_text(encoding="utf-8"))
    return {name: read_back(name, ours, job) for name, ours in results.items()}
