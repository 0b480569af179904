/** How a Treeformer's tokens fill its leaves, which decides what fine attention costs. */

import { describe } from '../../../data/options';
import { treeShape } from '../../../kernels/definitions/treeformer';
import * as tf from '../../../kernels/tf';
import { branchingOf } from '../../../layers/attention/treeformer';
import type { TreeHooks } from '../../../layers/attention/treeformer/router';
import type { Tokens } from '../../../models/transformer';
import type { ItemId } from '../../recommend/history';
import { Recommender } from '../../recommend/recommender';
import { CausalLM } from '../../text/causal-lm';
import { type TextInput, TextModel } from '../../text/text-model';

export interface LeafStatistics {
  layer: number;
  /** [heads][leaves]: the queries that reached each leaf. */
  queries: number[][];
  /** [keyHeads][leaves] */
  keys: number[][];
  /** The query-key pairs that share a leaf, over all heads. A causal model counts no pair with a later key. */
  pairs: number;
  /** The pairs that dense attention has on the same inputs. */
  densePairs: number;
  /** The queries, over all heads, that found no key in their leaf. */
  unmatched: number;
}

/** Sequences are read until a pass has this many tokens. */
const passTokens = 8192;

function tokensOf(model: Recommender | TextModel, input: readonly ItemId[] | TextInput): Tokens {
  if (model instanceof TextModel) return model.encode(input as TextInput);
  if (!Array.isArray(input) && !ArrayBuffer.isView(input))
    throw new Error(
      `leafStatistics: each input of this ${model.kind} must be an array of ids, but got ${describe(input)}.`,
    );
  return [...(input as ItemId[])].slice(-model.config.maxLength).map((id) => {
    const index = model.items.indexOf(String(id));
    if (index < 0) throw new Error(`leafStatistics: the item ${describe(id)} is unknown to the model.`);
    return index;
  });
}

/** Adds one pass. The leaves are [sequences, heads or keyHeads, the longest length]. */
function tally(total: LeafStatistics, [queries, keys]: Tokens[], lengths: number[], causal: boolean): void {
  const [heads, keyHeads] = [total.queries.length, total.keys.length];
  const slots = queries.length / (lengths.length * heads);
  for (const [sequence, length] of lengths.entries()) {
    for (let head = 0; head < heads; head++) {
      const keyHead = Math.floor((head * keyHeads) / heads);
      const keyAt = (i: number) => keys[(sequence * keyHeads + keyHead) * slots + i];
      const seen = new Int32Array(total.keys[0].length);
      for (let i = 0; !causal && i < length; i++) seen[keyAt(i)]++;
      for (let i = 0; i < length; i++) {
        const leaf = queries[(sequence * heads + head) * slots + i];
        if (causal) seen[keyAt(i)]++;
        if (head % (heads / keyHeads) === 0) total.keys[keyHead][keyAt(i)]++;
        total.queries[head][leaf]++;
        total.pairs += seen[leaf];
        total.densePairs += causal ? i + 1 : length;
        if (seen[leaf] === 0) total.unmatched++;
      }
    }
  }
}

/**
 * Leaf histograms and pair counts for each Treeformer layer of a model.
 * @param inputs Histories of item ids for a recommender, which reads the latest `maxLength`. Else texts or token ids.
 */
export async function leafStatistics(
  model: Recommender | TextModel,
  inputs: readonly (readonly ItemId[] | TextInput)[],
): Promise<LeafStatistics[]> {
  if (!(model instanceof Recommender || model instanceof TextModel))
    throw new Error(`leafStatistics: expected a model such as SASRec, BERT or CausalLM, but got ${describe(model)}.`);
  if (!Array.isArray(inputs))
    throw new Error(`leafStatistics: the inputs must be an array of sequences, but got ${describe(inputs)}.`);
  const { attention, heads, keyHeads, compression } = model.config;
  if (compression)
    throw new Error(
      "leafStatistics: compression cuts sequences into pieces, which it cannot count. Use withCompression('none').",
    );
  const totals = attention.flatMap((choice, layer) => {
    if (choice.type !== 'treeformer') return [];
    const { leaves } = treeShape(branchingOf(choice));
    const histograms = (length: number) => Array.from({ length }, () => new Array<number>(leaves).fill(0));
    return [{ layer, queries: histograms(heads), keys: histograms(keyHeads), pairs: 0, densePairs: 0, unmatched: 0 }];
  });
  if (totals.length === 0)
    throw new Error(
      'leafStatistics: this model has no treeformer layer. Add some with withAttention or bootstrapTrees.',
    );

  const causal = model instanceof Recommender ? model.network.causal : model instanceof CausalLM;
  const sequences = inputs.map((input) => tokensOf(model, input)).filter(({ length }) => length > 0);
  for (let start = 0, end = 0; start < sequences.length; start = end) {
    for (let tokens = 0; end < sequences.length && tokens < passTokens; end++) tokens += sequences[end].length;
    const batch = sequences.slice(start, end);
    const leaves: tf.Tensor[][] = [];
    const hooks: TreeHooks = {
      routed: (_, { queries, keys }) => leaves.push([queries, keys].map((side) => tf.keep(tf.clone(side.leaves)))),
    };
    try {
      tf.tidy(() => void model.network.body.forward(batch, { hooks }));
      const lengths = batch.map(({ length }) => length);
      for (const [i, total] of totals.entries())
        tally(total, await Promise.all(leaves[i].map((side) => side.data())), lengths, causal);
    } finally {
      tf.dispose(leaves);
    }
  }
  return totals;
}
