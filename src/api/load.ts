import { totalmem } from 'node:os';
import { Catalogue } from '../data/interactions/catalogue';
import { describe, messageOf, parseOptions } from '../data/options';
import { decodeSafetensors, decodeShapes, type HostTensors } from '../data/storage/safetensors';
import { readJson } from '../data/storage/storage';
import { Tokenizer } from '../data/tokenizers/tokenizer';
import * as v from '../data/valibot';
import * as tf from '../kernels/tf';
import { type AttentionChoice, transformerEntries } from '../models/config';
import { importHuggingFace } from '../models/huggingface/import';
import { type Description, holdsAdapters, isCheckpointConfig, openCheckpoint } from '../training/checkpoint';
import { type Weights, weightsFromHost } from './model';
import { BERT4Rec } from './recommend/bert4rec';
import { Recommender } from './recommend/recommender';
import { SASRec } from './recommend/sasrec';
import { BERT } from './text/bert';
import { CausalLM } from './text/causal-lm';
import { BERTClassifier } from './text/classifier';
import { EncoderDecoder } from './text/encoder-decoder';

interface Models {
  SASRec: SASRec;
  BERT4Rec: BERT4Rec;
  CausalLM: CausalLM;
  BERT: BERT;
  BERTClassifier: BERTClassifier;
  EncoderDecoder: EncoderDecoder;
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

const classes = { SASRec, BERT4Rec, CausalLM, BERT, BERTClassifier, EncoderDecoder };

const entries = {
  kind: v.optional(v.picklist(Object.keys(classes))),
  attention: v.optional(transformerEntries.attention.wrapped),
  ignore: v.optional(v.array(v.string(), 'an array of keys'), []),
};

function builderOf({ kind, options, files, metadata }: Description): (weights: Weights) => AnyModel {
  if (holdsAdapters(options))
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
  return (weights) => {
    const model = new Kind({ ...options, ...attachments }, weights);
    model.metadata = metadata;
    return model instanceof Recommender ? model.restoreUsage(items) : model;
  };
}

/** A tensor that has this shape and takes no memory. Nothing may compute with it. */
function placeholder({ shape }: { shape: number[] }): tf.Tensor {
  const dataId = tf.backend().write(new Float32Array(1), [1], 'float32');
  return tf.engine().makeTensorFromTensorInfo({ dataId, shape, dtype: 'float32' });
}

/** Builds the model on its weights' shapes alone, so that whatever is wrong shows before gigabytes are read. */
function rehearse(build: (weights: Weights) => AnyModel, shapes: HostTensors, folder: string, optional?: RegExp): void {
  const { take, finish } = weightsFromHost(shapes, folder, optional, placeholder);
  let model: AnyModel;
  try {
    model = build({ take: (name, shape) => take(name, shape) ?? placeholder({ shape }), finish });
  } catch (cause) {
    throw messageOf(cause).includes(folder)
      ? cause
      : new Error(`Cannot load ${folder}. ${messageOf(cause)}`, { cause });
  }
  const [needed, memory] = [4 * model.parameterCount, totalmem()];
  model.dispose();
  if (needed > memory) {
    const gib = (bytes: number) => `${(bytes / 2 ** 30).toFixed(1)} GiB`;
    throw new Error(
      `The weights in ${folder} take ${gib(needed)} as float32, and this machine has ${gib(memory)} of memory. Use a smaller model.`,
    );
  }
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
    ? { ...(await openCheckpoint(folder)), optional: undefined }
    : { ...(await importHuggingFace(folder, config, ignore)), metadata: {} };
  if (kind && saved.kind !== kind) throw new Error(`${folder} holds a ${saved.kind}, not a ${kind}.`);

  const build = builderOf(saved);
  rehearse(build, await saved.readWeights(decodeShapes), folder, saved.optional);
  const model = build(weightsFromHost(await saved.readWeights(decodeSafetensors), folder, saved.optional));
  if (attention === undefined) return model as Models[Kind];
  try {
    return model.withAttention(attention) as Models[Kind];
  } finally {
    model.dispose();
  }
}
