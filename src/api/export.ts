/** Writes a model as a folder that Hugging Face Transformers loads. */
import { basename, dirname } from 'node:path';
import { describe } from '../data/options';
import { encodeSafetensors } from '../data/storage/safetensors';
import { encodeJson, type Files, storage } from '../data/storage/storage';
import { chooseTarget } from '../models/export/choose';
import type { Exported } from '../models/export/target';
import { tokenizerFiles } from '../models/export/tokenizer';
import { renamed } from '../models/huggingface/architecture';
import { samplingKeys } from '../models/huggingface/generation-config';
import { embeddingFiles } from '../models/huggingface/sentence-transformers';
import { toHost } from '../training/checkpoint';
import { onFirstRank } from '../training/ranks/world';
import { Model } from './model';
import { CausalLM } from './text/causal-lm';
import { TextModel } from './text/text-model';

const scoreClasses = { logit: 'torch.nn.modules.linear.Identity', sigmoid: 'torch.nn.modules.activation.Sigmoid' };

/** A token that there is none of is stated as null, or Transformers would take its own default. */
function tokenKeys(model: TextModel) {
  const known = (id?: number) => (id !== undefined && id < model.vocabularySize ? id : null);
  const { bos, eos, pad } = model.tokenizer?.special ?? {};
  const stops = model instanceof CausalLM ? model.stopTokens : [];
  return {
    bos_token_id: known(bos),
    eos_token_id: stops.length > 1 ? stops : known(model instanceof CausalLM ? stops[0] : eos),
    pad_token_id: known(pad),
  };
}

/** Everything but the weights and config.json, by path. */
function companions(model: TextModel): Record<string, unknown> {
  const { tokenizer, tokenizerProblem, embedding, config } = model;
  if (tokenizerProblem)
    console.warn('longspan: this model is exported without its tokenizer. Copy those files from its original folder.');
  if (embedding?.unsupported)
    console.warn(`longspan: the export has no files for sentence-transformers, which need ${embedding.unsupported}.`);
  const generation = model instanceof CausalLM && { ...tokenKeys(model), ...samplingKeys(model.chatDefaults ?? {}) };
  return {
    ...(tokenizer && tokenizerFiles(tokenizer, config)),
    ...(generation && { 'generation_config.json': generation }),
    ...(embedding && !embedding.unsupported && embeddingFiles(embedding, config.dim, config.maxLength)),
  };
}

/** Files left from another model would be read as this one's, and replacing one could lose the base of adapters. */
export async function requireEmpty(folder: string): Promise<void> {
  const place = storage(folder);
  const listed = await place.look(folder);
  // A server lists nothing, but every model has this file.
  const name =
    (Array.isArray(listed) && listed.find((one) => !one.startsWith('.'))) ||
    (await place.withFile(folder, 'config.json', async () => 'config.json'));
  if (name) throw new Error(`${folder} holds ${name}, and an export replaces nothing. Give a new or empty folder.`);
}

async function write(folder: string, weights: Uint8Array[], others: Record<string, unknown>): Promise<void> {
  const top: Files = new Map([['model.safetensors', weights]]);
  const inner: [string, Files][] = [];
  for (const [path, value] of Object.entries(others)) {
    const indent = path === 'tokenizer.json' ? undefined : 2;
    const bytes = typeof value === 'string' ? [new TextEncoder().encode(value)] : encodeJson(path, value, indent);
    if (dirname(path) === '.') top.set(path, bytes);
    else inner.push([storage(folder).joined(folder, dirname(path)), new Map([[basename(path), bytes]])]);
  }
  for (const [place, files] of [[folder, top] as const, ...inner]) await storage(place).commit(place, files, []);
}

/**
 * Writes a `CausalLM`, `BERT` or `BERTClassifier` into a new or empty folder, with any adapters merged, and gives the
 * class that loads it in Transformers. A model that no architecture there computes exactly is refused.
 */
export async function exportModel(model: TextModel, folder: string): Promise<{ architecture: string }> {
  if (!(model instanceof TextModel) || model.kind === 'EncoderDecoder') {
    const given = (model as unknown) instanceof Model ? `a ${(model as Model).kind}` : describe(model);
    throw new Error(`Only a CausalLM, a BERT or a BERTClassifier can be exported, but got ${given}.`);
  }
  if (typeof folder !== 'string' || folder === '')
    throw new Error(`An export needs the path of a folder, but got ${describe(folder)}.`);
  const { vocabularySize, tieEmbeddings, labels, pooling, score } = model.describe().options;
  const options = { ...model.config, vocabularySize, tieEmbeddings, labels, pooling } as Exported;
  // A checkpoint of ours does not record what it began as, but the encoders' tokenizers tell them apart.
  const byTokenizer = model.tokenizer?.special.pad === 1 ? 'roberta' : model.config.segments ? 'bert' : 'distilbert';
  const { target, config } = chooseTarget(model.kind, options, model.lineage.modelType ?? byTokenizer);

  await onFirstRank('exporting a model', async () => {
    await requireEmpty(folder);
    const whole = model.merged();
    const tensors = await toHost(whole.weights).finally(() => whole.dispose());
    target.rearrange?.(tensors, options);
    const scoring = score ? { sbert_ce_default_activation_function: scoreClasses[score as 'logit' | 'sigmoid'] } : {};
    await write(folder, encodeSafetensors(renamed(tensors, target.renames), { format: 'pt' }), {
      'config.json': { ...tokenKeys(model), ...config, ...scoring, torch_dtype: 'float32' },
      ...companions(model),
    });
  });
  return { architecture: String(target.classes[model.kind]) };
}
