/** Where a model's weights came from. That decides how it is fine-tuned, and what has to be saved with its adapters. */

import type { Quantization } from '../data/packed/quantize';
import type { LoRAConfig } from '../layers/lora';
import { Parameters } from '../layers/parameters';
import { type Description, fingerprintOf } from '../training/checkpoint';
import type { Trainable } from '../training/trainer';

export interface Lineage {
  /** Whether `fit` takes it to be trained already. */
  pretrained?: boolean;
  /** The `model_type` of the Hugging Face folder that it began in. */
  modelType?: string;
  /** How `loadModel` opens the model that has all its weights but `own`. */
  source?: { path: string; ignore: readonly string[]; quantize?: Quantization };
  lora?: LoRAConfig;
  /** The weights that its source or base lacks, or has with other values. */
  own: Set<string>;
}

/** What a checkpoint holds of a model with adapters: its own weights, and a fingerprint in place of the rest. */
export async function withoutBase(
  { all }: Parameters,
  { lora, source, own }: Lineage,
  describe: () => Description,
): Promise<Trainable> {
  // A weight that was set free once may differ from the base's ever after.
  for (const [name, { trainable }] of all) if (trainable) own.add(name);
  const base = { weights: await fingerprintOf([...all].filter(([name]) => !own.has(name))) };
  return {
    parameters: new Parameters({ seed: 0 }, '', new Map([...all].filter(([name]) => own.has(name)))),
    describe() {
      const description = describe();
      return { ...description, options: { ...description.options, lora, base, baseSource: source } };
    },
  };
}
