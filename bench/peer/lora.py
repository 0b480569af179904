"""A LoRA step on a Llama, with Transformers and PEFT: node scripts/setup-peer.mjs transformers peft"""
import torch
from peft import LoraConfig, get_peft_model
from transformers import LlamaConfig, LlamaForCausalLM

from timing import time_runs


def measure(config, adapters, recipe, recompute, warm_up, runs):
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
    base = LlamaForCausalLM(shape)
    if recompute:
        base.gradient_checkpointing_enable({"use_reentrant": False})
    lora = LoraConfig(r=adapters["rank"], lora_alpha=adapters["alpha"], target_modules="all-linear")
    model = get_peft_model(base, lora).train()
    trained = [weight for weight in model.parameters() if weight.requires_grad]
    optimizer = torch.optim.AdamW(
        trained, recipe["learningRate"], (0.9, recipe["beta2"]), weight_decay=recipe["weightDecay"], fused=True
    )

    def step():
        tokens = torch.randint(config["vocabularySize"], (recipe["batchSize"], config["maxLength"]))
        model(input_ids=tokens, labels=tokens).loss.backward()
        torch.nn.utils.clip_grad_norm_(trained, recipe["clipNorm"])
        optimizer.step()
        optimizer.zero_grad()

    return {"seconds": time_runs(step, warm_up, runs), "notes": {"Trained": sum(weight.numel() for weight in trained)}}
