/** Attention types from outside the package. */
import { callback, describe, flag, instance, parseOptions } from '../../data/options';
import { isRecord } from '../../data/storage/storage';
import * as v from '../../data/valibot';
import * as tf from '../../kernels/tf';
import type { Initializer, Parameters } from '../parameters';
import { layerKeys } from './layer';
import { type Mechanism, MultiHead } from './multi-head';
import { addAttentionType, isBuiltIn } from './registry';
import type { AttentionSupport, Host } from './types';

type OptionValue = number | string | boolean;

/** One layer of a model, as its mechanism is told of it. */
interface Site {
  /** Counted from 0. */
  layer: number;
  heads: number;
  headDim: number;
  /** Adds a weight, which is trained and saved with the model. */
  weight(name: string, shape: number[], start: Initializer): tf.Variable;
}

/** What one call is given beside its tensors. `attention` takes the same as its options. */
interface Call {
  causal: boolean;
  /** bool [batch, keys], true for a real token. Padding may lie anywhere. */
  mask: tf.Tensor2D;
  /** The share of attention weights to drop. It is 0 outside training. */
  dropout: number;
  /** For any randomness. In training it differs from call to call, and otherwise it is the layer's own. */
  seed: number;
}

/**
 * From q [batch, heads, queries, headDim], and k and v [batch, heads, keys, headDim], to a tensor shaped like q. The
 * keys are in order, and the queries are the last of them: there are more keys only when decoding over a cache.
 */
type HeadsToHeads = (q: tf.Tensor4D, k: tf.Tensor4D, v: tf.Tensor4D, call: Call) => tf.Tensor;

export interface AttentionDefinition<Options = Record<string, OptionValue>> {
  /** Lower-case letters, digits and hyphens, starting with a letter. */
  name: string;
  /** Each is true by default. */
  supports?: Partial<AttentionSupport>;
  /** Each option with its default, a number, string or boolean. A value that is given must be of the same kind. */
  options?: Options;
  /** Is called once for each layer. */
  create(site: Site, options: Options): HeadsToHeads;
}

const where = 'registerAttention';
const naming = 'lower-case letters, digits and hyphens, starting with a letter';
const entries = {
  name: v.pipe(v.string(naming), v.regex(/^[a-z][a-z\d-]*$/, naming)),
  supports: v.optional(instance<object>(isRecord, 'an object such as { causal: false }'), {}),
  options: v.optional(instance<Record<string, unknown>>(isRecord, 'an object of defaults'), {}),
  create: callback<AttentionDefinition['create']>(),
};
const supported = v.optional(flag(), true);
const supportEntries = { causal: supported, bidirectional: supported, cache: supported };

function optionEntry(key: string, fallback: unknown) {
  if (layerKeys.includes(key)) throw new Error(`${where}: every layer has an option "${key}" already. Rename yours.`);
  // tfjs turns a saved layer's keys to snake_case and back, which only these survive.
  if (!/^[a-z][a-z\d]*([A-Z][a-z][a-z\d]*)*$/.test(key))
    throw new Error(`${where}: write the option ${describe(key)} in camelCase, as in "blockSize".`);
  if (typeof fallback === 'boolean') return v.optional(flag(), fallback);
  if (typeof fallback === 'string') return v.optional(v.string('a string'), fallback);
  if (typeof fallback === 'number' && Number.isFinite(fallback))
    return v.optional(v.pipe(v.number('a number'), v.finite('a finite number')), fallback);
  throw new Error(
    `${where}: the default of "${key}" must be a finite number, a string or a boolean, so that it can be saved, but got ${describe(fallback)}.`,
  );
}

function siteOf(name: string, parameters: Parameters, { layer, heads, headDim }: Host): Site {
  // A scope of its own keeps a weight from passing to another type in `withAttention`.
  const scope = parameters.scope(name);
  return {
    layer,
    heads,
    headDim,
    weight(weightName, shape, start) {
      const amount = isRecord(start) && ('fill' in start ? start.fill : start.std);
      if (
        !Array.isArray(shape) ||
        !shape.every((size) => Number.isInteger(size) && size > 0) ||
        !Number.isFinite(amount)
      )
        throw new Error(
          `${name} attention: the weight ${describe(weightName)} needs a shape of whole numbers and a start, { std } or { fill }.`,
        );
      return scope.add(weightName, shape, start);
    },
  };
}

/** Hides the cache's spare slots and shared key heads, so that a plain function works in every model. */
function mechanismOf(
  name: string,
  { heads, keyHeads, causal, dropout }: Host,
  seed: number,
  run: HeadsToHeads,
): Mechanism {
  return (q, { k, v: values, positions, used = k.shape[2] }, { random }) => {
    const [batch] = q.shape;
    const forEachHead = (stored: tf.Tensor4D) => {
      const x = used < stored.shape[2] ? tf.slice(stored, [0, 0, 0, 0], [-1, -1, used, -1]) : stored;
      if (heads === keyHeads) return x;
      const repeated = tf.tile(tf.reshape(x, [batch * keyHeads, 1, -1]), [1, heads / keyHeads, 1]);
      return tf.reshape<tf.Rank.R4>(repeated, [batch, heads, used, -1]);
    };
    const slots = tf.reshape(tf.slice(positions, [0, 0, 0], [batch, 1, used]), [batch, used]);
    const mask = tf.greaterEqual<tf.Tensor2D>(tf.cast(slots, 'float32'), 0);
    const call = { causal, mask, dropout: random ? dropout : 0, seed: random?.bits() ?? seed };
    const out: unknown = run(q, forEachHead(k), forEachHead(values), call);
    if (out instanceof tf.Tensor && tf.util.arraysEqual(out.shape, q.shape)) return out as tf.Tensor4D;
    const got = out instanceof tf.Tensor ? `[${out.shape}]` : describe(out);
    throw new Error(`${name} attention must return a tensor shaped like its queries, [${q.shape}], but got ${got}.`);
  };
}

/**
 * Adds an attention type, which can then be named wherever a built-in one can. The projections, heads, rotary positions
 * and cache are supplied around it. Registering a name again replaces it for the layers built from then on.
 */
export function registerAttention<Options extends { [Key in keyof Options]: OptionValue }>(
  definition: AttentionDefinition<Options>,
): void {
  const { name, supports, options, create } = parseOptions(where, entries, definition);
  if (isBuiltIn(name) || name === 'all') throw new Error(`${where}: the name "${name}" is taken. Choose another.`);
  const support = parseOptions(`${where}, in "supports"`, supportEntries, supports);
  if (!support.causal && !support.bidirectional)
    throw new Error(`${where}: ${name} must support causal or bidirectional attention, or both.`);
  addAttentionType(name, {
    supports: { ...support, cache: support.cache && support.causal },
    options: Object.fromEntries(Object.entries(options).map(([key, fallback]) => [key, optionEntry(key, fallback)])),
    create(parameters, host, { type: _, ...given }) {
      const run: unknown = create(siteOf(name, parameters, host), given as Record<string, OptionValue>);
      if (typeof run !== 'function')
        throw new Error(`${name} attention: "create" must return a function of q, k and v, but got ${describe(run)}.`);
      return new MultiHead(parameters, host, mechanismOf(name, host, parameters.seed, run as HeadsToHeads));
    },
  });
}
