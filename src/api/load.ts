import { EncodedFeatures } from '../data/features/encoded';
import { Catalogue } from '../data/interactions/catalogue';
import { describe, flag, instance, messageOf, type Parsed, parseOptions } from '../data/options';
import { type Quantization, quantization } from '../data/packed/quantize';
import { atLocation, type ModelLocation } from '../data/storage/held';
import { decodePacked, decodeSafetensors, decodeShapes, type HostTensors } from '../data/storage/safetensors';
import { isRecord, readJson, storage } from '../data/storage/storage';
import { fetchingOnce } from '../data/storage/web';
import { UnsupportedTokenizer } from '../data/tokenizers/schema';
import { Tokenizer } from '../data/tokenizers/tokenizer';
import * as v from '../data/valibot';
import { storedBytes } from '../kernels/compact';
import { gib, hostMemory } from '../kernels/memory';
import * as tf from '../kernels/tf';
import { type AttentionChoice, transformerEntries } from '../models/config';
import { importGguf } from '../models/gguf/import';
import type { Imported } from '../models/huggingface/architecture';
import { importHuggingFace } from '../models/huggingface/import';
import {
  type Description,
  holdsAdapters,
  isCheckpointConfig,
  openCheckpoint,
  tablesFile,
  tablesIn,
} from '../training/checkpoint';
import { OtherBaseError, onBase, readAdapterOptions } from './load-adapters';
import { adviceOn, ggufAt, mayLeadTo } from './load-paths';
import { type Model, type Weights, weightsFromHost } from './model';
import { BERT4Rec } from './recommend/bert4rec';
import { HSTU } from './recommend/hstu';
import { Recommender } from './recommend/recommender';
import { SASRec } from './recommend/sasrec';
import { BERT } from './text/bert';
import { CausalLM } from './text/causal-lm';
import { BERTClassifier } from './text/classifier';
import { EncoderDecoder } from './text/encoder-decoder';
import { TextModel } from './text/text-model';

interface Models {
  SASRec: SASRec;
  BERT4Rec: BERT4Rec;
  HSTU: HSTU;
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
  /** For LoRA adapters: their base model or its path. Default: the path that it was loaded from when they were made. */
  base?: string | TextModel;
  /** Accepts a base that has other values in its weights, such as another quantisation of the same model. */
  otherWeights?: boolean;
  /** Rounds a text model's matrices to 8 or 4 bits, or with 'none' holds all in float32. Default: as they are stored. */
  quantize?: Quantization;
}

const classes = { SASRec, BERT4Rec, HSTU, CausalLM, BERT, BERTClassifier, EncoderDecoder };

const entries = {
  kind: v.optional(v.picklist(Object.keys(classes))),
  attention: v.optional(transformerEntries.attention.wrapped),
  ignore: v.optional(v.array(v.string(), 'an array of keys'), []),
  base: v.optional(
    instance<string | TextModel>(
      (value) => typeof value === 'string' || value instanceof TextModel,
      'a path or a text model',
    ),
  ),
  otherWeights: v.optional(flag(), false),
  quantize: v.optional(quantization()),
};
type Settings = Parsed<typeof entries>;

/** A checkpoint of ours with this many parameters is fine-tuned like a model from elsewhere. */
const manyParameters = 2 ** 22;

/** A model in any format, whose weights are not read yet. */
type Opened = Omit<Imported, 'kind'> & Pick<Description, 'kind'> & Partial<Pick<Description, 'files' | 'metadata'>>;

/** The weights are of use without a tokenizer, so one with a part that is not implemented gives a reason instead. */
function tokenizerOf({ tokenizerFiles }: Opened): { tokenizer?: Tokenizer; problem?: string } {
  try {
    const files = tokenizerFiles();
    return { tokenizer: files && Tokenizer.fromJSON(files.tokenizer, files.config) };
  } catch (error) {
    if (error instanceof UnsupportedTokenizer) return { problem: error.message };
    throw error;
  }
}

/** A recommender's catalogue, and the features of its items if it has any. */
function itemsIn(json: unknown, tables?: HostTensors) {
  const items = Catalogue.fromJSON(json);
  if (!isRecord(json) || json.features === undefined) return { items };
  const features = EncodedFeatures.read(json.features, tables, items.size);
  if (features) return { items, features };
  throw new Error(`The features in this checkpoint's items.json or ${tablesFile} are damaged. Restore it from a copy.`);
}

function builderOf(opened: Opened): (weights: Weights) => AnyModel {
  const { kind, options, files, metadata = {} } = opened;
  if (holdsAdapters(options))
    throw new Error(`The checkpoint holds adapters without their model. Open it with ${kind}.load(folder, base).`);
  if (kind === 'PairCounts')
    throw new Error('The checkpoint holds counts and no network. Open it with PairCounts.load(folder).');
  if (!Object.hasOwn(classes, kind))
    throw new Error(`The checkpoint holds a ${describe(kind)}, which this longspan does not know. Upgrade longspan.`);
  const items = files?.['items.json'];
  const { tokenizer, problem } = tokenizerOf(opened);
  if (problem) console.warn(`longspan: this model loads without its tokenizer, so it takes only token ids. ${problem}`);
  const attachments = {
    ...(items !== undefined && itemsIn(items, tablesIn(files))),
    ...(tokenizer && { tokenizer }),
  };
  // Each constructor checks its own options.
  const Kind = classes[kind as ModelKind] as new (options: object, weights: Weights) => AnyModel;
  return (weights) => {
    const model = new Kind({ ...options, ...attachments }, weights);
    model.metadata = metadata;
    if (model instanceof TextModel) model.tokenizerProblem = problem;
    return model instanceof Recommender ? model.restoreUsage(items, tablesIn(files)) : model;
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
  const sizes = [...model.weights].map(([name, { size }]) => storedBytes(size, shapes.get(name)?.packed?.format));
  const [needed, memory] = [sizes.reduce((a, b) => a + b, 0), hostMemory.bytes()];
  const form = needed < 4 * model.parameterCount ? 'quantised' : 'float32';
  model.dispose();
  if (needed > memory) {
    throw new Error(
      `The weights in ${folder} take ${gib(needed)} as ${form}, and this machine has ${gib(memory)} of memory for this process. Use a smaller model.`,
    );
  }
}

async function open(path: string, ignore: readonly string[]): Promise<Opened> {
  const gguf = await ggufAt(path);
  if (gguf) return importGguf(gguf);
  const config = await readJson(path, 'config.json');
  if (config === undefined)
    throw new Error(`${path} is not a model folder: it has no config.json.${await adviceOn(path)}`);
  if (!isCheckpointConfig(config)) return importHuggingFace(path, config, ignore);
  const saved = await openCheckpoint(path);
  const { 'tokenizer.json': tokenizer, 'tokenizer_config.json': tokenizerConfig } = saved.files;
  return {
    ...saved,
    tokenizerFiles: () => (tokenizer === undefined ? undefined : { tokenizer, config: tokenizerConfig }),
    readWeights: (values, asFloats) =>
      saved.readWeights(values ? (asFloats ? decodeSafetensors : decodePacked) : decodeShapes),
  };
}

const holdsLoRA = ({ files, options }: Opened) => files !== undefined && 'lora' in options;

/** Disposes of a model in favour of what `change` makes of it. */
function replaced<M extends AnyModel>(model: M, change: (model: M) => M): M {
  try {
    return change(model);
  } finally {
    model.dispose();
  }
}

function quantized(model: AnyModel, bits?: Quantization): AnyModel {
  if (bits === undefined) return model;
  return replaced(model, (whole) => {
    if (whole instanceof TextModel) return whole.withQuantization(bits);
    throw new Error(`loadModel: only text models can be quantised, and this is a ${whole.kind}. Leave "quantize" out.`);
  });
}

async function loadWhole(
  saved: Opened,
  path: string,
  ignore: readonly string[],
  bits?: Quantization,
): Promise<AnyModel> {
  const [build, asFloats] = [builderOf(saved), bits === 'none'];
  rehearse(build, await saved.readWeights(false, asFloats), path, saved.optional);
  const model = build(weightsFromHost(await saved.readWeights(true, asFloats), path, saved.optional));
  const lasting = storage(path).lasting(path);
  Object.assign(model.lineage, {
    pretrained: saved.files === undefined || model.parameterCount >= manyParameters,
    modelType: saved.modelType,
    source: lasting && { path: lasting, ignore, ...(asFloats && { quantize: bits }) },
  });
  return asFloats ? model : quantized(model, bits);
}

async function loadAdapters(saved: Opened, folder: string, given: Settings): Promise<AnyModel> {
  const { options, lora, fingerprint, source } = readAdapterOptions(saved.options, folder);
  const build = builderOf({ ...saved, options });
  const adapters = { folder, lora, fingerprint: given.otherWeights ? undefined : fingerprint };
  const putOn = async (base: Model) => onBase({ ...adapters, tensors: await saved.readWeights(true) }, base, build);
  // With "quantize", they may have been trained on the base as it is, or on the base after that rounding.
  const putOnEither = (base: Model) =>
    putOn(base).catch((error) => {
      const bits = given.quantize;
      if (!(error instanceof OtherBaseError && base instanceof TextModel && typeof bits === 'number')) throw error;
      const rounded = base.withQuantization(bits);
      return putOn(rounded).finally(() => rounded.dispose());
    });
  const nested = `The base of the adapters in ${folder} must be a whole model, but this one has adapters of its own.`;
  if (given.base instanceof TextModel) {
    if (given.base.lora) throw new Error(nested);
    return putOnEither(given.base);
  }
  const path = given.base ?? source?.path;
  if (path !== undefined && given.base === undefined && !mayLeadTo(folder, path))
    throw new Error(
      `${folder} holds adapters for a base model elsewhere, at ${path}. To open that, give it as "base".`,
    );
  if (path === undefined || !(await storage(path).look(path))) {
    const missing = path === undefined ? 'which they do not name' : `which is not at ${path}`;
    throw new Error(`${folder} holds adapters for a base model, ${missing}. Give "base" as its path.`);
  }
  const ignore = [...new Set([...(source?.ignore ?? []), ...given.ignore])];
  const opened = await open(path, ignore);
  if (holdsLoRA(opened)) throw new Error(nested);
  const base = await loadWhole(opened, path, ignore, source?.quantize);
  return putOnEither(base).finally(() => base.dispose());
}

/**
 * Opens a folder that longspan saved, a Hugging Face folder, or a GGUF file. LoRA adapters are put on their base.
 * @param location A path, a URL, `indexeddb://NAME`, or `File` objects.
 */
export async function loadModel<Kind extends ModelKind = ModelKind>(
  location: ModelLocation,
  options: LoadModelOptions<Kind> = {},
): Promise<Models[Kind]> {
  const settings = parseOptions('loadModel', entries, options);
  return (await atLocation('loadModel', location, (folder) =>
    fetchingOnce(() => loadFrom(folder, settings)),
  )) as Models[Kind];
}

async function loadFrom(folder: string, settings: Settings): Promise<AnyModel> {
  const { kind, attention, ignore } = settings;
  const saved = await open(folder, ignore);
  if (kind && saved.kind !== kind) throw new Error(`${folder} holds a ${saved.kind}, not a ${kind}.`);

  if (settings.base !== undefined && !holdsLoRA(saved))
    throw new Error(`${folder} holds no LoRA adapters, so it cannot be loaded with "base". Leave that out.`);
  const model = holdsLoRA(saved)
    ? quantized(await loadAdapters(saved, folder, settings), settings.quantize)
    : await loadWhole(saved, folder, ignore, settings.quantize);
  return attention === undefined ? model : replaced(model, (own) => own.withAttention(attention));
}
