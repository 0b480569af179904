/** Treeformer beside our fused dense attention. Routing and sorting are inside the timing. */
import * as tf from '@tensorflow/tfjs';
import { attendInLeaves, mixNodeMeans, route } from '../../dist/ops/treeformer';
import { type AttentionCase, attentionContender, fusedAttention } from '../dense-attention';
import { layerContender } from '../layer';
import { randomTensor } from '../measure';
import type { NodeContender, Workload } from '../workload';

const height = 6;
const branching = new Array<number>(height).fill(2);
const dense = 'fused dense';

/** Random trees on random tokens, which fill the leaves about evenly. The notes give the share of pairs that meet. */
function treeformer(name: string, settings: AttentionCase, { coarse = false, learning = false } = {}): NodeContender {
  const { shape, causal } = settings;
  const [batch, heads, length, dim] = shape;
  return {
    name,
    async measure() {
      const weight = tf.div(randomTensor([heads, 2 ** height - 1, dim], 5), Math.sqrt(dim));
      const trees = { branching, weight, bias: tf.zeros([heads, 2 ** height - 1]) };
      const alpha = tf.fill([heads, height + 1], 1 / (height + 1));
      const queryPositions = tf.tile(tf.expandDims(tf.range(0, length, 1, 'int32'), 0), [batch, 1]);
      const keyPositions = tf.expandDims(queryPositions, 1);
      const attend = (q: tf.Tensor, k: tf.Tensor, v: tf.Tensor) => {
        const [queries, keys] = [q, k].map((x) => route(x, keyPositions, trees, learning));
        return coarse
          ? mixNodeMeans({ v, alpha }, { queries, keys }, { branching, causal }).out
          : attendInLeaves({ q, k, v, queryPositions, keyPositions }, { queries, keys }, { causal });
      };
      const { seconds } = await attentionContender(name, settings, attend).measure();
      if (coarse) return { seconds };
      const [queries, keys] = [1, 2].map((seed) => {
        const counts = new Float64Array(batch * heads * 2 ** height);
        const leaves = tf.tidy(() => route(randomTensor(shape, seed), keyPositions, trees).leaves.dataSync());
        for (const [i, leaf] of leaves.entries()) counts[Math.floor(i / length) * 2 ** height + leaf]++;
        return counts;
      });
      const share = queries.reduce((sum, count, i) => sum + count * keys[i], 0) / (batch * heads * length ** 2);
      return { seconds, notes: { 'pairs in one leaf': `${(100 * share).toFixed(1)}%` } };
    },
  };
}

export const treeformerAttention: Workload = (quick) => {
  const headline = quick ? 256 : 8192;
  const comparison = (length: number, causal: boolean, backward: boolean) => {
    const shape: AttentionCase['shape'] = quick ? [1, 2, length, 16] : [1, 8, length, 64];
    const settings = { shape, causal, backward, warmUp: length < 2048 ? 20 : 2, runs: length < 2048 ? 21 : 5 };
    const fine = backward
      ? [treeformer('fine, frozen trees', settings), treeformer('fine, learning trees', settings, { learning: true })]
      : [treeformer('fine', settings)];
    const coarse = treeformer(backward ? 'coarse, learning trees' : 'coarse', settings, {
      coarse: true,
      learning: backward,
    });
    return {
      title: `height ${height}, ${causal ? 'causal' : 'bidirectional'}, [${shape.join(', ')}], ${backward ? 'forward and backward' : 'forward'}`,
      baselines: [dense],
      contenders: [...fine, ...(length === headline ? [coarse] : []), fusedAttention(dense, settings)],
    };
  };
  // The shorter lengths show where it overtakes dense attention.
  const shorter = quick ? [] : [128, 256, 512, 1024, 2048, 4096];
  return [
    comparison(headline, false, false),
    comparison(headline, false, true),
    ...(quick ? [] : [comparison(headline, true, false)]),
    ...shorter.map((length) => comparison(length, false, false)),
  ];
};

/** Whole layers in training. The gradient of coarse trees that learn visits every node, so it doubles with each level. */
export const treeformerCoarse: Workload = (quick) => {
  const settings: AttentionCase = {
    shape: [1, 2, quick ? 64 : 2048, 64],
    causal: true,
    backward: true,
    warmUp: 2,
    runs: 3,
  };
  const coarse = (levels: number, frozen: boolean) =>
    layerContender(
      `height ${levels}, ${frozen ? 'frozen' : 'learning'}`,
      { type: 'treeformer', variant: 'coarse', height: levels, frozen },
      settings,
    );
  return [
    {
      title: `coarse layers, causal, [${settings.shape.join(', ')}], forward and backward`,
      baselines: ['dense'],
      contenders: [
        layerContender('dense', { type: 'dense' }, settings),
        coarse(6, false),
        coarse(10, false),
        coarse(10, true),
      ],
    },
  ];
};
