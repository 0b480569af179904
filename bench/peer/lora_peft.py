"""A LoRA step on a Llama as it is usually run, with Transformers and PEFT: node scripts/setup-peer.mjs transformers peft"""
import torch
from peft import LoraConfig, get_peft_model
from transformers import LlamaConfig, LlamaForCausalLM

from lora import optimize
from timing import time_runs


def measure(config, adapters, recipe, warm_up, runs):
    shape = LlamaConfig(
        vocab_size=config["vocabularySize"],
        hidden_size=config["dim"],
        intermediate_size=config["ffnDim"],
        num_hidden_layers=config["layers"],
        num_attention_heads=config["heads"],
        num_key_value_heads=config["keyHeads"],
        rope_theta=config["rotaryBase"],
        tie_word_embeddings=True,
        use_cache=False,
        attn_implementation="sdpa",
    )
    lora = LoraConfig(r=adapters["rank"], lora_alpha=adapters["alpha"], target_modules="all-linear")
    model = get_peft_model(LlamaForCausalLM(shape), lora).train()
    trained = [weight for weight in model.parameters() if weight.requires_grad]

    def loss():
        tokens = torch.randint(config["vocabularySize"], (1, config["maxLength"]))
        return model(input_ids=tokens, labels=tokens).loss

    step = optimize(trained, recipe, loss)
    return {"seconds": time_runs(step, warm_up, runs), "notes": {"Trained": sum(weight.numel() for weight in trained)}}
