/** The checkpoint folder. docs/training.md describes the format. */

import { Hash } from '../data/hash';
import { describe } from '../data/options';
import {
  type Decode,
  decodePacked,
  decodeSafetensors,
  encodeSafetensors,
  type HostTensors,
} from '../data/storage/safetensors';
import { encodeJson, type Files, isRecord, readJson, storage } from '../data/storage/storage';
import * as v from '../data/valibot';
import { packedOf } from '../kernels/compact';
import type * as tf from '../kernels/tf';

export const formatVersion = 1;

/** What a model saves beside its weights. */
export interface Description {
  /** The model's class. */
  kind: string;
  /** Its options, with every default filled in. */
  options: Record<string, unknown>;
  metadata: Record<string, unknown>;
  /** Further files, by name: JSON, or for `tablesFile` tensors. */
  files: Record<string, unknown>;
}

export interface Checkpoint extends Description {
  weights: HostTensors;
}

/** A model folder whose weights are not read yet. */
export interface OpenedCheckpoint extends Description {
  readWeights(decode: Decode): Promise<HostTensors>;
}

/** What resuming needs beside the model: the run's settings and position, and its tensors. */
export interface SavedRun {
  run: Record<string, unknown>;
  tensors: HostTensors;
}

/** Arrays that are not weights, such as a recommender's counts and its items' features. */
export const tablesFile = 'tables.safetensors';
export const tablesIn = (files: Description['files'] = {}) => files[tablesFile] as HostTensors | undefined;

const extraFiles = ['items.json', tablesFile, 'tokenizer.json', 'tokenizer_config.json'] as const;
const allFiles = ['config.json', 'model.safetensors', 'training.safetensors', ...extraFiles];

const record = v.custom<Record<string, unknown>>(isRecord);
const configSchema = v.object({
  kind: v.string(),
  options: record,
  metadata: record,
  files: v.array(v.picklist(extraFiles)),
  run: v.optional(record),
});

export const isCheckpointConfig = (config: unknown): config is Record<string, unknown> =>
  isRecord(config) && config.format === 'longspan';

/** As float32, unless `keepPacked` lets quantised matrices stay so. */
export async function toHost(tensors: Iterable<[string, tf.Tensor]>, keepPacked = false): Promise<HostTensors> {
  const host: HostTensors = new Map();
  for (const [name, tensor] of tensors) {
    const [{ shape }, packed] = [tensor, keepPacked && packedOf(tensor)];
    host.set(
      name,
      packed ? { shape, values: new Float32Array(), packed } : { shape, values: await tensor.data<'float32'>() },
    );
  }
  return host;
}

/** Changes with any bit of any weight, and not with their order. */
export async function fingerprintOf(weights: Iterable<[string, tf.Tensor]>): Promise<string> {
  const hash = new Hash();
  for (const [name, weight] of [...weights].sort(([a], [b]) => (a < b ? -1 : 1))) {
    hash.text(name).floats(await weight.data<'float32'>());
  }
  return hash.hex();
}

/** Adapters describe the model that they belong to, and do not hold it. */
export const holdsAdapters = (options: unknown): boolean => isRecord(options) && 'base' in options;

/** The files of the checkpoint with this config.json. */
function filesOf({ files, run }: Record<string, unknown>): string[] {
  const extra = extraFiles.filter((name) => Array.isArray(files) && files.includes(name));
  return ['config.json', 'model.safetensors', ...extra, ...(run ? ['training.safetensors'] : [])];
}

/**
 * Refuses what could be saved but not loaded, and a folder in which saving would replace anything but a checkpoint.
 * Returns the files of the checkpoint that is there.
 */
export async function requireWritable(folder: string, { options, metadata, files }: Description): Promise<string[]> {
  if (typeof folder !== 'string' || folder === '')
    throw new Error(`A checkpoint needs the path of a folder, but got ${describe(folder)}.`);
  if (!isRecord(metadata)) throw new Error(`To be saved, metadata must be an object, but it is ${describe(metadata)}.`);
  const config = await readJson(folder, 'config.json').catch(() => undefined);
  const there = isCheckpointConfig(config) ? config : undefined;
  if (there && holdsAdapters(options) && !holdsAdapters(there.options))
    throw new Error(`${folder} holds a whole model, which these adapters would replace. Choose another folder.`);
  const own = there ? filesOf(there) : [];
  for (const name of there ? [...Object.keys(files), 'training.safetensors'] : allFiles) {
    if (!own.includes(name) && (await storage(folder).withFile(folder, name, async () => true))) {
      throw new Error(`${folder} holds a ${name} that is not part of a longspan checkpoint. Choose another folder.`);
    }
  }
  return own;
}

/** Creates the folder, so that a path that cannot be written to fails before any training is spent on it. */
export const prepareFolder = (folder: string): Promise<void> => storage(folder).commit(folder, new Map(), []);

export async function writeCheckpoint(folder: string, checkpoint: Checkpoint, saved?: SavedRun): Promise<void> {
  const replaced = await requireWritable(folder, checkpoint);
  const { weights, files, ...description } = checkpoint;
  const config = {
    format: 'longspan',
    version: formatVersion,
    ...description,
    files: Object.keys(files),
    run: saved?.run,
  };
  const contents: Files = new Map([
    ['config.json', encodeJson('config.json', config, 2)],
    ['model.safetensors', encodeSafetensors(weights)],
  ]);
  for (const [name, value] of Object.entries(files))
    contents.set(name, name === tablesFile ? encodeSafetensors(value as HostTensors) : encodeJson(name, value));
  if (saved) contents.set('training.safetensors', encodeSafetensors(saved.tensors));
  await storage(folder).commit(
    folder,
    contents,
    replaced.filter((name) => !contents.has(name)),
  );
}

async function readConfig(folder: string) {
  const config = await readJson(folder, 'config.json');
  if (!isCheckpointConfig(config))
    throw new Error(`${folder} holds no longspan checkpoint. Give the folder that training wrote to.`);
  if (config.version !== formatVersion) {
    throw new Error(
      `${folder} has checkpoint format ${describe(config.version)}, and this longspan reads format ${formatVersion}. Upgrade longspan.`,
    );
  }
  const result = v.safeParse(configSchema, config);
  if (!result.success)
    throw new Error(
      `The config.json in ${folder} is damaged at "${v.getDotPath(result.issues[0])}". Restore it from a copy.`,
    );
  return result.output;
}

function present<T>(contents: T | undefined, folder: string, name: string): T {
  if (contents === undefined) throw new Error(`${folder} lacks its ${name}. Copy the whole checkpoint folder.`);
  return contents;
}

const readTensors = async (folder: string, name: string, decode: Decode = decodeSafetensors) =>
  present(await storage(folder).withFile(folder, name, decode), folder, name);

export async function openCheckpoint(folder: string): Promise<OpenedCheckpoint> {
  const { kind, options, metadata, files: names } = await readConfig(folder);
  const files: Record<string, unknown> = {};
  for (const name of new Set(names))
    files[name] =
      name === tablesFile ? await readTensors(folder, name) : present(await readJson(folder, name), folder, name);
  return { kind, options, metadata, files, readWeights: (decode) => readTensors(folder, 'model.safetensors', decode) };
}

export async function readCheckpoint(folder: string): Promise<Checkpoint> {
  const { readWeights, ...description } = await openCheckpoint(folder);
  return { ...description, weights: await readWeights(decodeSafetensors) };
}

/** `frozen` holds the weights that the run does not train, which only the model's own file has. */
export async function readSavedRun(
  folder: string,
): Promise<SavedRun & Pick<Description, 'kind' | 'options'> & { frozen: HostTensors }> {
  const { kind, options, run } = await readConfig(folder);
  if (!run)
    throw new Error(`${folder} holds a model but no training state, so it cannot be resumed. Load it and fit it anew.`);
  const tensors = await readTensors(folder, 'training.safetensors');
  const frozen = await readTensors(folder, 'model.safetensors', (source) =>
    decodePacked(source, (name) => tensors.has(`latest.${name}`)),
  );
  return { kind, options, run, tensors, frozen };
}
