import { parseOptions } from '../data/options';
import { filesOf } from '../data/storage/held';
import type { HostTensor, HostTensors } from '../data/storage/safetensors';
import * as v from '../data/valibot';
import { tensorOf } from '../kernels/compact';
import { memoryLimit } from '../kernels/memory';
import * as tf from '../kernels/tf';
import { requireNoLeak } from '../layers/attention/registry';
import { addAdapters } from '../layers/lora';
import { Parameters } from '../layers/parameters';
import { repeatablePositions } from '../layers/positions';
import {
  type AttentionChoice,
  type CompressionChoice,
  type TransformerConfig,
  type TransformerOptions,
  transformerEntries,
} from '../models/config';
import { gatherRows } from '../ops/rows';
import { type Description, toHost, writeCheckpoint } from '../training/checkpoint';
import { recipeFor } from '../training/fine-tuning';
import { requireRoom } from '../training/footprint';
import type { Objective } from '../training/objective';
import type { FitOptions, FitReport, FitSettings } from '../training/options';
import { announce } from '../training/progress';
import { onFirstRank, world } from '../training/ranks/world';
import { prepareRun } from '../training/run';
import { type Trainable, train } from '../training/trainer';
import { type Lineage, withoutBase } from './lineage';

/** Existing weights for a new model. */
export interface Weights {
  take(name: string, shape: number[]): tf.Tensor | undefined;
  /** Called once the model is built. */
  finish?(): void;
  lineage?: Lineage;
}

/**
 * Weights read from a folder. Each must fit and be used, and none may be missing.
 * @param optional Matches the names that may be absent or left over, such as those of a head that was never saved.
 */
export function weightsFromHost(
  tensors: HostTensors,
  folder: string,
  optional?: RegExp,
  toTensor: (saved: HostTensor) => tf.Tensor = tensorOf,
): Weights {
  const unused = new Set(tensors.keys());
  return {
    take(name, shape) {
      const saved = tensors.get(name);
      unused.delete(name);
      if (!saved && optional?.test(name)) return undefined;
      if (!saved) throw new Error(`The weights in ${folder} lack "${name}", which its config calls for.`);
      if (!tf.util.arraysEqual(saved.shape, shape)) {
        throw new Error(`In ${folder}, "${name}" has the shape [${saved.shape}], but the config calls for [${shape}].`);
      }
      return toTensor(saved);
    },
    finish() {
      const extra = [...unused].find((name) => !optional?.test(name));
      if (extra) throw new Error(`The weights in ${folder} include "${extra}", for which its config has no place.`);
    },
  };
}

/** What all models share: weights, saving, and training. */
export abstract class Model {
  /** The name of the class, as a checkpoint records it. */
  abstract readonly kind: string;
  /** Any JSON of your own. It is saved and loaded with the model. */
  metadata: Record<string, unknown> = {};
  /** @internal */
  readonly parameters: Parameters;
  /** @internal */
  readonly lineage: Lineage;

  /** @param config The transformer's options with every default filled in. */
  protected constructor(
    readonly config: Readonly<TransformerConfig>,
    private source?: Weights,
  ) {
    this.lineage = { ...source?.lineage, own: new Set(source?.lineage?.own) };
    const take = (name: string, shape: number[]) => {
      const given = this.source?.take(name, shape);
      if (this.source && !given) this.lineage.own.add(name);
      return given;
    };
    this.parameters = new Parameters({ seed: config.seed, source: take });
  }

  /** The variables by name. Set one's `trainable` to false to freeze it. */
  get weights(): ReadonlyMap<string, tf.Variable> {
    return this.parameters.all;
  }

  get parameterCount(): number {
    return this.parameters.size;
  }

  /**
   * Writes a folder that `loadModel` opens. It holds no optimizer state: `fit` saves that when given `out`. Of a model
   * with adapters it holds only what has been trained.
   */
  async save(folder: string): Promise<void> {
    if (this.weights.size === 0) throw new Error('This model is disposed, so there is nothing to save.');
    await onFirstRank('saving a model', async () => {
      const saved = await this.savedPart();
      await writeCheckpoint(folder, { ...saved.describe(), weights: await toHost(saved.parameters.all, true) });
    });
  }

  /** What `save` writes, as `File` objects to download or upload. Loading takes them as they are. */
  toFiles(): Promise<File[]> {
    return filesOf((folder) => this.save(folder));
  }

  /**
   * A new model with other attention and this one's weights, projections included. Weights that only the new type has
   * start afresh. The two models train independently, and each must be disposed.
   */
  withAttention(attention: AttentionChoice): this {
    const lent = this.lendWeights();
    // A new `local` window starts from the projections that the layer had.
    const take = (name: string, shape: number[]) =>
      lent.take(name, shape) ?? lent.take(name.replace('.attention.local.', '.attention.'), shape);
    return this.rebuilt({ attention }, { ...lent, take });
  }

  /**
   * A new model with this one's weights and other compression, or none. It may have another `maxLength`, which learned
   * positions are repeated to fill. The two models train independently, and each must be disposed.
   */
  withCompression(compression: CompressionChoice | 'none', options: { maxLength?: number } = {}): this {
    if (compression === undefined) throw new Error(`withCompression needs a type, its options, or 'none'.`);
    const entries = { maxLength: v.optional(transformerEntries.maxLength, this.config.maxLength) };
    const { maxLength } = parseOptions('withCompression', entries, options);
    const lent = this.lendWeights();
    const take = (name: string, shape: number[]) => {
      const learned = repeatablePositions.includes(name) && this.weights.get(name);
      if (!learned) return lent.take(name, shape);
      return gatherRows(
        learned,
        new Int32Array(shape[0]).map((_, position) => position % learned.shape[0]),
      );
    };
    const own = new Set([...this.lineage.own, ...(maxLength === this.config.maxLength ? [] : repeatablePositions)]);
    const changes = { compression: compression === 'none' ? undefined : compression, maxLength };
    return this.rebuilt(changes, { take, lineage: { ...this.lineage, own } });
  }

  /** Frees the weights. */
  dispose(): void {
    this.parameters.dispose();
  }

  /** @internal */
  describe(): Description {
    return {
      kind: this.kind,
      options: { ...this.config, ...this.ownOptions() },
      metadata: this.metadata,
      files: this.files(),
    };
  }

  /** @internal Each weight that another model has under the same name and shape. Memory is shared until one trains. */
  lendWeights(): Weights {
    if (this.weights.size === 0) throw new Error('This model is disposed, so it has no weights to pass on.');
    return {
      lineage: this.lineage,
      take: (name, shape) => {
        const variable = this.weights.get(name);
        return variable && tf.util.arraysEqual(variable.shape, shape) ? tf.clone(variable) : undefined;
      },
    };
  }

  /** @internal The options beyond the transformer's that are plain JSON. */
  protected abstract ownOptions(): Record<string, unknown>;
  /** @internal The options that are objects, such as a tokenizer. */
  protected abstract attachments(): Record<string, unknown>;
  /** @internal The same as JSON files, by name. */
  protected abstract files(): Record<string, unknown>;

  /** @internal A model of the same kind, with some options changed. */
  protected rebuilt(changes: TransformerOptions, weights: Weights): this {
    const Kind = this.constructor as new (options: object, weights: Weights) => this;
    const model = new Kind({ ...this.config, ...this.ownOptions(), ...this.attachments(), ...changes }, weights);
    model.metadata = structuredClone(this.metadata);
    return model;
  }

  /** @internal Builds the network, and frees what was built if that fails. */
  protected build<Network>(create: (parameters: Parameters) => Network): Network {
    try {
      const network = create(this.parameters);
      const { lora, own } = this.lineage;
      if (lora) {
        addAdapters(this.parameters, lora);
        for (const [name, weight] of this.weights) weight.trainable = own.has(name);
      }
      this.source?.finish?.();
      return network;
    } catch (error) {
      this.dispose();
      throw error;
    } finally {
      this.source = undefined;
    }
  }

  /** @internal */
  protected async runFit<Entries extends v.ObjectEntries>(
    plan: { entries: Entries; defaults: FitOptions; nextToken: boolean },
    given: FitOptions,
    objectiveOf: (settings: FitSettings & v.InferOutput<v.ObjectSchema<Entries, undefined>>) => Objective,
  ): Promise<FitReport> {
    if (plan.nextToken) this.config.attention.forEach(requireNoLeak);
    const saved = await this.savedPart();
    const { settings, resumed } = await prepareRun(
      saved.describe(),
      plan.entries,
      { seed: this.config.seed, ...plan.defaults },
      given,
    );
    if (tf.getBackend() === 'cpu')
      console.warn("longspan: training on the stock cpu backend is very slow. Call useBackend('auto') first.");
    const objective = objectiveOf(settings);
    const { lineage } = this;
    const trained = [...this.parameters.trainable().values()].reduce((sum, { size }) => sum + size, 0);
    // In floats' worth of memory. A quantised weight that trains becomes float32.
    const weights = Math.max(trained, this.parameters.bytes / 4);
    const work = { config: this.config, weights, trained, objective };
    const [limit, adapters, isText] = [memoryLimit(), Boolean(lineage.lora), 'withLoRA' in this];
    const tuning = isText && (lineage.pretrained || adapters);
    const recipe = tuning ? recipeFor(work, settings, resumed ? settings : given, { adapters, limit }) : undefined;
    const chosen = { ...settings, ...recipe };
    requireRoom(work, chosen, limit, { resumed: Boolean(resumed), adaptable: isText && !adapters });
    if (recipe) announce(world().rank === 0 && settings.progress, recipe);
    if (!adapters) {
      // The weights are about to become other than those that were loaded.
      lineage.source = undefined;
      lineage.own.clear();
    }
    return { ...(await train(saved, objective, chosen, resumed)), ...(recipe && { recipe }) };
  }

  private async savedPart(): Promise<Trainable> {
    return this.lineage.lora ? withoutBase(this.parameters, this.lineage, () => this.describe()) : this;
  }
}
