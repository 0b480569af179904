import * as v from 'valibot';
import { Catalogue } from '../data/interactions/catalogue';
import { describe, parseOptions } from '../data/options';
import { readJson } from '../data/storage/storage';
import { Tokenizer } from '../data/tokenizers/tokenizer';
import { type AttentionChoice, transformerEntries } from '../models/config';
import { importHuggingFace } from '../models/huggingface/import';
import { type Checkpoint, isCheckpointConfig, readCheckpoint } from '../training/checkpoint';
import { BERT } from './bert';
import { CausalLM } from './causal-lm';
import { BERTClassifier } from './classifier';
import { type Weights, weightsFromHost } from './model';
import { BERT4Rec, Recommender, SASRec } from './recommender';

interface Models {
  SASRec: SASRec;
  BERT4Rec: BERT4Rec;
  CausalLM: CausalLM;
  BERT: BERT;
  BERTClassifier: BERTClassifier;
}
export type ModelKind = keyof Models;
/** Any model. Test its `kind`, or use `instanceof`, to tell which. */
export type AnyModel = Models[ModelKind];

export interface LoadModelOptions<Kind extends ModelKind = ModelKind> {
  /** Refuses any other kind of model, and types the result. */
  kind?: Kind;
  /** Swaps the attention, keeping the projections. */
  attention?: AttentionChoice;
  /** Keys of a Hugging Face config.json that longspan does not know, and that you know do not matter. */
  ignore?: readonly string[];
}

const classes = { SASRec, BERT4Rec, CausalLM, BERT, BERTClassifier };

const entries = {
  kind: v.optional(v.picklist(Object.keys(classes))),
  attention: v.optional(transformerEntries.attention.wrapped),
  ignore: v.optional(v.array(v.string(), 'an array of keys'), []),
};

function construct({ kind, options, files, metadata }: Checkpoint, weights: Weights): AnyModel {
  if ('base' in options)
    throw new Error(`The checkpoint holds adapters without their model. Open it with ${kind}.load(folder, base).`);
  if (!Object.hasOwn(classes, kind))
    throw new Error(`The checkpoint holds a ${describe(kind)}, which this longspan does not know. Upgrade longspan.`);
  const { 'items.json': items, 'tokenizer.json': tokenizer, 'tokenizer_config.json': tokenizerConfig } = files;
  const attachments = {
    ...(items !== undefined && { items: Catalogue.fromJSON(items) }),
    ...(tokenizer !== undefined && { tokenizer: Tokenizer.fromJSON(tokenizer, tokenizerConfig) }),
  };
  // Each constructor checks its own options.
  const Kind = classes[kind as ModelKind] as new (options: object, weights: Weights) => AnyModel;
  const model = new Kind({ ...options, ...attachments }, weights);
  model.metadata = metadata;
  return model instanceof Recommender ? model.restoreUsage(items) : model;
}

/** Opens a folder that longspan saved, or a Hugging Face folder of a Llama, Qwen2, GPT-2 or BERT model. */
export async function loadModel<Kind extends ModelKind = ModelKind>(
  folder: string,
  options: LoadModelOptions<Kind> = {},
): Promise<Models[Kind]> {
  const { kind, attention, ignore } = parseOptions('loadModel', entries, options);
  if (typeof folder !== 'string')
    throw new Error(`loadModel: expected the path of a folder, but got ${describe(folder)}.`);
  const config = await readJson(folder, 'config.json');
  if (config === undefined) throw new Error(`${folder} is not a model folder: it has no config.json.`);
  const saved = isCheckpointConfig(config)
    ? { ...(await readCheckpoint(folder)), optional: undefined }
    : { ...(await importHuggingFace(folder, config, ignore)), metadata: {} };
  if (kind && saved.kind !== kind) throw new Error(`${folder} holds a ${saved.kind}, not a ${kind}.`);

  const model = construct(saved, weightsFromHost(saved.weights, folder, saved.optional));
  if (attention === undefined) return model as Models[Kind];
  try {
    return model.withAttention(attention) as Models[Kind];
  } finally {
    model.dispose();
  }
}
