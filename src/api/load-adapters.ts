/** Puts saved LoRA adapters back on their base model. */

import { quantization } from '../data/packed/quantize';
import type { HostTensors } from '../data/storage/safetensors';
import * as v from '../data/valibot';
import { isAdapterWeight, resolveLoRA } from '../layers/lora';
import { fingerprintOf } from '../training/checkpoint';
import { type Model, type Weights, weightsFromHost } from './model';

const recordSchema = v.object({
  base: v.object({ weights: v.string() }),
  baseSource: v.optional(
    v.object({ path: v.string(), ignore: v.array(v.string()), quantize: v.optional(quantization()) }),
  ),
});

/** Parts the options of a checkpoint of adapters into the model's, the adapters' and what they say of their base. */
export function readAdapterOptions({ lora, base, baseSource, ...options }: Record<string, unknown>, folder: string) {
  const record = { base, baseSource };
  if (!v.is(recordSchema, record))
    throw new Error(`The config.json in ${folder} does not describe a base model. Restore it from a copy.`);
  return { options, lora: resolveLoRA(lora), fingerprint: record.base.weights, source: record.baseSource };
}

export interface SavedAdapters extends Pick<ReturnType<typeof readAdapterOptions>, 'lora'> {
  folder: string;
  tensors: HostTensors;
  /** Of the weights that the base must have, if they are to be checked. */
  fingerprint?: string;
}

/** The base has the right shapes and other values. */
export class OtherBaseError extends Error {}

/** A new model, which shares the memory of `base`. */
export async function onBase<M extends Model>(
  { folder, tensors, lora, fingerprint }: SavedAdapters,
  base: Model,
  build: (weights: Weights) => M,
): Promise<M> {
  const [saved, lent] = [weightsFromHost(tensors, folder), base.lendWeights()];
  const own = new Set(tensors.keys());
  const take = (name: string, shape: number[]) => {
    const weight = (own.has(name) || isAdapterWeight(name) ? saved : lent).take(name, shape);
    if (weight) return weight;
    throw new Error(
      `The adapters in ${folder} are for a base model with a "${name}" of shape [${shape}], which this one lacks. Give "base" as the model that they were trained on.`,
    );
  };
  const model = build({ take, finish: saved.finish, lineage: { ...base.lineage, lora, own } });
  const borrowed = [...model.weights].filter(([name]) => !own.has(name));
  if (fingerprint === undefined || fingerprint === (await fingerprintOf(borrowed))) return model;
  model.dispose();
  throw new OtherBaseError(
    `The adapters in ${folder} were trained on a base model with other weights. Give "base" as that one, with "quantize" if it was quantised, or "otherWeights" to use this one all the same.`,
  );
}
