"""What Transformers and sentence-transformers make of real models and tokenizers."""
from pathlib import Path

import torch
from exported import exported
from oracle import answer, given
from sentence_transformers import SentenceTransformer
from transformers import AutoModelForCausalLM, AutoTokenizer

torch.set_grad_enabled(False)
job = given()
file = Path(job["smollm2"])
stored = {"pretrained_model_name_or_path": file.parent, "gguf_file": file.name}
tokenizers = {name: AutoTokenizer.from_pretrained(path) for name, path in job["tokenizers"].items()}
tokenizers["smollm2"] = AutoTokenizer.from_pretrained(**stored)


def chat_ids(tokenizer, messages, **variables):
    return tokenizer.apply_chat_template(messages, add_generation_prompt=True, return_dict=False, **variables)


model = AutoModelForCausalLM.from_pretrained(**stored, dtype=torch.float32)
prompt = chat_ids(tokenizers["smollm2"], job["request"])
everything = model.generate(torch.tensor([prompt]), do_sample=False, max_new_tokens=64)
model(everything).logits.numpy().tofile("logits.bin")
published = AutoModelForCausalLM.from_pretrained(job["published"], dtype=torch.float32)
published(everything).logits.numpy().tofile("published.bin")

answer(
    {
        "exports": exported(job),
        "prompt": prompt,
        "reply": everything[0, len(prompt) :],
        "chats": {
            name: [chat_ids(tokenizer, chat["messages"], **chat.get("variables", {})) for chat in job["chats"]]
            for name, tokenizer in tokenizers.items()
        },
        "texts": {name: tokenizer(job["texts"]).input_ids for name, tokenizer in tokenizers.items()},
        "embeddings": SentenceTransformer(job["minilm"]).encode(job["texts"]),
    }
)
