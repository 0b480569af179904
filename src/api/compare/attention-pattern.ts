/**
 * What one layer attends to. No kernel ever builds the map, so it is recovered from gradients: a head's output is a
 * weighted sum of values, and its derivative by each value is that value's weight, however the method chose it.
 */

import { describe, integer, parseOptions } from '../../data/options';
import * as v from '../../data/valibot';
import { valueAndGradients } from '../../kernels/autodiff';
import * as tf from '../../kernels/tf';
import { Layout } from '../../layers/layout';
import type { Hooks } from '../../layers/pass';
import type { ForwardOptions, Transformer } from '../../models/transformer';
import { readAndDispose } from '../../ops/read';
import { type ItemId, readHistory } from '../recommend/history';
import { Recommender } from '../recommend/recommender';
import { type TextInput, TextModel } from '../text/text-model';

export interface AttentionPattern {
  /** Each token's text, or each item's title or id. */
  labels: string[];
  /** [query][key]: the share of the key's value in the query's output. */
  weights: number[][];
}

const where = 'attentionPattern';
const mostTokens = 2048;

function tokensOf(model: Recommender | TextModel, input: readonly ItemId[] | TextInput) {
  if (model instanceof TextModel) {
    const ids = model.encode(input as TextInput);
    return { ids, labels: Array.from(ids, (id) => model.tokenizer?.decode([id], { special: true }) ?? String(id)) };
  }
  const { items, network, config } = model;
  const history = readHistory(where, items, input as ItemId[], 'error').indices;
  const ids = (network.causal ? history : Int32Array.from([...history, network.maskToken])).slice(-config.maxLength);
  return { ids, labels: Array.from(ids, (id) => items.titleOf(id) ?? items.ids[id] ?? '[mask]') };
}

/** [length, dim]. The caller disposes it. */
function attentionInput(body: Transformer, ids: Int32Array, layer: number, more: () => ForwardOptions): tf.Tensor2D {
  const inputs: tf.Tensor2D[] = [];
  const tap: Hooks['tap'] = (point, at, x) => {
    if (point === 'attention-input' && at === layer) inputs.push(tf.keep(tf.clone(x)));
  };
  tf.tidy(() => void body.forward([ids], { ...more(), hooks: { tap }, layers: layer + 1 }));
  return inputs[0];
}

/** [length, keyHeads · headDim]: channel c of each key head has the weights that the query `first + c` gives it. */
function weightsFrom(
  body: Transformer,
  ids: Int32Array,
  layer: number,
  x: tf.Tensor2D,
  first: number,
  heads: number[],
) {
  const { headDim, keyHeads, attention } = body.config;
  const picks = tf.buffer([ids.length, body.config.heads * headDim]);
  for (const head of heads)
    for (let c = 0; c < Math.min(headDim, ids.length - first); c++)
      picks.set(1 / heads.length, first + c, head * headDim + c);
  return tf.tidy(() => {
    const nudge = tf.zeros([ids.length, keyHeads * headDim]);
    const linear: Hooks['linear'] = (name, input, output) => {
      if (name.endsWith('.value.')) return tf.add(output, nudge);
      return name.endsWith('.output.') ? tf.mul(input, picks.toTensor()) : output;
    };
    const pass = { layout: Layout.packed([ids.length]), ids, hooks: { linear } };
    const [gradient] = valueAndGradients(
      () => tf.sum(body.blocks[layer].attention.forward(x, pass)),
      [nudge],
    ).gradients;
    if (gradient) return gradient;
    throw new Error(
      `${where}: ${attention[layer].type} attention does not weigh tokens one by one, so it has no pattern.`,
    );
  });
}

/**
 * The weights that a layer gives each token of a history or text, for any attention type but LISA and HSTU.
 * @param options.layer Counted from 0. Default: the last.
 * @param options.head Counted from 0. Default: the mean over all heads.
 */
export async function attentionPattern(
  model: Recommender | TextModel,
  input: readonly ItemId[] | TextInput,
  options: { layer?: number; head?: number } = {},
): Promise<AttentionPattern> {
  if (!(model instanceof Recommender || model instanceof TextModel))
    throw new Error(`${where}: expected a recommender or a text model, but got ${describe(model)}.`);
  const { layers, heads, headDim, compression } = model.config;
  if (compression)
    throw new Error(`${where}: compression merges tokens, so there is no pattern. Use withCompression('none').`);
  const below = (bound: number) => v.pipe(integer(0), v.ltValue(bound, `below ${bound}`));
  const entries = { layer: v.optional(below(layers), layers - 1), head: v.optional(below(heads)) };
  const { layer, head } = parseOptions(where, entries, options);
  if (model.config.attention[layer].type === 'hstu')
    throw new Error(`${where}: hstu attention normalises and gates its sums, so its weights are no pattern.`);
  const { ids, labels } = tokensOf(model, input);
  if (ids.length > mostTokens)
    throw new Error(`${where}: the input has ${ids.length} tokens, and the most is ${mostTokens}. Shorten it.`);

  const { body } = model.network;
  const chosen = head === undefined ? Array.from({ length: heads }, (_, i) => i) : [head];
  const weights = labels.map(() => labels.map(() => 0));
  const x = attentionInput(body, ids, layer, () =>
    model instanceof Recommender ? model.network.inputsOf([{ input: ids, start: 0 }]) : {},
  );
  try {
    for (let first = 0; first < ids.length; first += headDim) {
      const values = await readAndDispose(weightsFrom(body, ids, layer, x, first, chosen));
      const width = values.length / ids.length;
      values.forEach((value, i) => {
        const row = weights[first + (i % headDim)];
        if (row) row[Math.floor(i / width)] += value;
      });
    }
  } finally {
    x.dispose();
  }
  return { labels, weights };
}
