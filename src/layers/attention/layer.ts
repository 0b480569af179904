/** Attention types as `tf.layers.Layer`s, for use in any tfjs model. */

import { flag, integer, modality, parseOptions, rate } from '../../data/options';
import { deriveSeed, Random } from '../../data/random';
import * as v from '../../data/valibot';
import * as tf from '../../kernels/tf';
import { Shapes } from '../../ops/check';
import { Layout } from '../layout';
import { Parameters } from '../parameters';
import { type AttentionConfig, type AttentionName, buildAttention, headSizes, resolveAttention } from './registry';
import type { Attention } from './types';

/** The options that every attention layer takes, beside its type's own. */
export interface AttentionLayerOptions {
  /** The width of inputs and outputs. */
  dim: number;
  /** Default 1. */
  heads?: number;
  /** Key and value heads, each shared by several query heads. Default: as many as `heads`. */
  keyHeads?: number;
  /** Whether a token sees only itself and earlier ones. Default false. */
  causal?: boolean;
  /** The share of attention weights dropped in training. Default 0. */
  dropout?: number;
  /** Fixes the starting weights and the dropout masks. Default: different for each layer. */
  seed?: number;
  name?: string;
  trainable?: boolean;
  /** [length, dim], when this is the first layer of a `tf.sequential` model. The length may be null. */
  inputShape?: (number | null)[];
}

const entries = {
  dim: integer(),
  heads: v.optional(integer(), 1),
  keyHeads: v.optional(integer()),
  causal: v.optional(flag(), false),
  dropout: v.optional(rate(), 0),
  seed: v.optional(integer(0), () => Math.floor(Math.random() * 2 ** 32)),
};

/** The keys that tfjs itself reads, or writes into a saved layer. */
const tfjsKeys = ['name', 'trainable', 'inputShape', 'batchInputShape', 'batchSize', 'dtype', 'customObjects'];

/** The names that a type's own options cannot have. */
export const layerKeys = ['type', 'headDim', ...Object.keys(entries), ...tfjsKeys];

const pick = (options: object, keep: (key: string) => boolean) =>
  Object.fromEntries(Object.entries(options).filter(([key]) => keep(key)));

/** Checks modalities [batch][length], and lays them end to end. */
function modalityRows(given: unknown, shapes: Shapes): Int32Array {
  const { batch, length } = shapes.sizes;
  const schema = v.pipe(v.array(v.pipe(v.array(modality()), v.length(length))), v.length(batch));
  if (v.is(schema, given)) return Int32Array.from(given.flat());
  return shapes.fail(`modalities must be ${batch} arrays of ${length} whole numbers from 0 to 15`);
}

/**
 * Takes x [batch, length, dim] and gives the same shape. A padding mask, bool [batch, length] with true for a real
 * token, comes as `apply(x, { mask })`, as a second input, or from an earlier layer that makes one. Without a mask,
 * `apply(x, { modalities })` gives each token's modality, as an array [batch][length], to a type that reads it.
 */
export abstract class AttentionLayer extends tf.layers.Layer {
  private readonly settings;
  private readonly config: AttentionConfig;
  private readonly random: Random;
  private attention?: Attention;

  protected constructor(type: AttentionName, options: AttentionLayerOptions) {
    super(pick(options, (key) => tfjsKeys.includes(key)));
    const where = `${type} attention`;
    const common = parseOptions(
      where,
      entries,
      pick(options, (key) => key in entries),
    );
    this.settings = { ...common, ...headSizes(where, common) };
    this.config = resolveAttention(
      { ...pick(options, (key) => !(key in entries) && !tfjsKeys.includes(key)), type },
      common.causal,
    );
    this.random = new Random(deriveSeed(common.seed, 'noise'));
    this.supportsMasking = true;
  }

  override build(): void {
    const parameters = new Parameters({
      seed: this.settings.seed,
      makeVariable: (name, initial) => {
        const weight = this.addWeight(name, initial.shape, 'float32', tf.initializers.zeros());
        return weight.write(initial).read() as tf.Variable;
      },
    });
    tf.tidy(() => {
      this.attention = buildAttention(
        parameters,
        { ...this.settings, layer: 0, bias: true, outputBias: true },
        this.config,
      );
    });
    this.built = true;
  }

  override computeOutputShape(inputShape: tf.Shape | tf.Shape[]): tf.Shape {
    return (Array.isArray(inputShape[0]) ? inputShape[0] : inputShape) as tf.Shape;
  }

  override computeMask(_inputs: tf.Tensor | tf.Tensor[], mask?: tf.Tensor | tf.Tensor[]): tf.Tensor {
    return (Array.isArray(mask) ? mask[0] : mask) as tf.Tensor;
  }

  override call(
    inputs: tf.Tensor | tf.Tensor[],
    kwargs: { mask?: tf.Tensor | tf.Tensor[]; training?: boolean; modalities?: unknown } = {},
  ): tf.Tensor {
    const [x, second] = Array.isArray(inputs) ? inputs : [inputs];
    const given = second ?? this.computeMask(x, kwargs.mask) ?? undefined;
    const shapes = new Shapes(this.name).check('x', x, ['batch', 'length', this.settings.dim]).nonEmpty();
    shapes.optional('mask', given, ['batch', 'length'], given?.dtype);
    const { batch, length } = shapes.sizes;
    if (given && kwargs.modalities !== undefined) shapes.fail('give a mask or modalities, not both');
    const modalities = kwargs.modalities === undefined ? undefined : modalityRows(kwargs.modalities, shapes);
    return tf.tidy(() => {
      if (!this.attention) throw new Error(`${this.name} is not built yet: call apply, not call.`);
      const layout = Layout.padded(batch, length, given && tf.cast(given, 'bool'));
      const random = kwargs.training ? this.random : undefined;
      return tf.reshape(
        this.attention.forward(tf.reshape(x, [batch * length, -1]), { layout, random, modalities }),
        x.shape,
      );
    });
  }

  override getConfig(): tf.serialization.ConfigDict {
    const { headDim: _, ...settings } = this.settings;
    return { ...super.getConfig(), ...settings, ...pick(this.config, (key) => key !== 'type') };
  }
}
