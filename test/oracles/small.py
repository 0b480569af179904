"""Has Transformers write a small random checkpoint of each architecture, and records what it computes with them."""
import json
import string

import gguf
import numpy as np
import torch
import transformers as tr
from exported import exported
from oracle import answer, given
from sentence_transformers import CrossEncoder, SentenceTransformer
from sentence_transformers.sentence_transformer.modules import Normalize, Pooling, Transformer

torch.set_grad_enabled(False)
job = given()
ids = torch.tensor([job["ids"]])


def saved(name, class_name, settings):
    """Weights far from their starting values, so that no norm's gain or bias can be dropped unseen."""
    kind = getattr(tr, class_name)
    torch.manual_seed(0)
    model = kind(kind.config_class(**json.loads(json.dumps(settings)))).eval()
    for weight in model.parameters():
        weight.add_(0.2 * torch.randn_like(weight))
    model.save_pretrained(name)
    return model


def write(writer):
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def to_gguf(name, model, architecture, keys):
    """Stores the weights as llama.cpp's converter does, under the names that the gguf package gives them."""
    config = model.config
    writer = gguf.GGUFWriter(f"{name}.gguf", architecture)
    for key, value in keys.items():
        add = {int: writer.add_uint32, float: writer.add_float32, str: writer.add_string}[type(value)]
        add(f"{architecture}.{key}", value)
    number = next(number for number, known in gguf.MODEL_ARCH_NAMES.items() if known == architecture)
    names = gguf.get_tensor_name_map(number, config.num_hidden_layers)
    for key, weight in model.named_parameters():
        if key.startswith("pooler"):
            continue
        if architecture == "llama" and ("q_proj" in key or "k_proj" in key):
            weight = weight.reshape(-1, 2, config.head_dim // 2, *weight.shape[1:]).swapaxes(1, 2).reshape(weight.shape)
        if architecture == "gemma3" and key.endswith("norm.weight"):
            weight = weight + 1
        if architecture == "gpt2" and ".c_" in key and weight.ndim == 2:
            weight = weight.T
        writer.add_tensor(names.get_name(key, try_suffixes=(".weight", ".bias")), weight.contiguous().numpy())
    if architecture == "llama" and config.rope_parameters["rope_type"] == "llama3":
        plain = config.rope_parameters["rope_theta"] ** -(torch.arange(0, config.head_dim, 2) / config.head_dim)
        writer.add_tensor("rope_freqs.weight", (plain / model.model.rotary_emb.inv_freq).numpy())
    write(writer)


def causal(name, case):
    model = saved(name, case["class"], case["config"])
    if "gguf" in case:
        to_gguf(name, model, **case["gguf"])
    return model(input_ids=ids).logits[0]


def tokenizer_for(class_name):
    letters = list(string.ascii_lowercase)
    if class_name.startswith(("Roberta", "XLM")):
        tokens = ["<s>", "<pad>", "</s>", "<unk>", "<mask>", "Ġ", *letters]
        return tr.RobertaTokenizer(vocab={token: i for i, token in enumerate(tokens)}, merges=[])
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *letters, *(f"##{letter}" for letter in letters)]
    kind = tr.DistilBertTokenizer if class_name.startswith("Distil") else tr.BertTokenizer
    return kind(vocab={token: i for i, token in enumerate(tokens)})


def encoder(name, case):
    model, tokenizer = saved(name, case["class"], case["config"]), tokenizer_for(case["class"])
    tokenizer.model_max_length = job["encoderLength"]
    tokenizer.save_pretrained(name)
    if "gguf" in case:
        to_gguf(name, model, **case["gguf"])
    if case["class"].endswith("Model"):
        return model(input_ids=ids[:, : job["encoderLength"]]).last_hidden_state[0]
    if case["class"].endswith("MaskedLM"):
        batch = tokenizer(f"some words{tokenizer.mask_token}", return_tensors="pt")
        return model(**batch).logits[batch.input_ids == tokenizer.mask_token_id][0].softmax(-1)
    if model.config.num_labels == 1:
        return CrossEncoder(name).predict(job["pairs"])
    inputs = [[text] for text in job["texts"]] + job["pairs"]
    return [model(**tokenizer(*one, truncation=True, return_tensors="pt")).logits[0].softmax(-1) for one in inputs]


def embedder(name, case):
    body = Transformer(case["body"], max_seq_length=case.get("length"))
    pooling = Pooling(32, case["pooling"], include_prompt=case.get("includePrompt", True))
    modules = [body, pooling, *([Normalize()] if case.get("normalize") else [])]
    SentenceTransformer(modules=modules, prompts={"query": "find this "}, default_prompt_name=case.get("prompt")).save(
        name, create_model_card=False
    )
    return SentenceTransformer(name).encode(job["texts"])


def blocks():
    """Random bytes, which reach every bit of every format, and what the gguf package makes of them."""
    writer, random = gguf.GGUFWriter("blocks.gguf", "llama"), np.random.default_rng(0)
    for name in job["formats"]:
        kind = gguf.GGMLQuantizationType[name]
        values, size = gguf.GGML_QUANT_SIZES[kind]
        raw = random.integers(0, 256, (64, 512 // values * size), dtype=np.uint8)
        writer.add_tensor(name, raw, raw_dtype=kind)
        with np.errstate(all="ignore"):
            gguf.dequantize(raw, kind).astype(np.float32).tofile(f"{name}.bin")
    write(writer)


blocks()
groups = {"causal": causal, "encoders": encoder, "embedders": embedder}
output = {name: run(name, case) for group, run in groups.items() for name, case in job[group].items()}
output["exports"] = exported(job)
tokenizer_for("Bert").save_pretrained("qwen3")
answer({**output, "qwen3-embedder": embedder("qwen3-embedder", {"body": "qwen3", "pooling": "lasttoken"})})
