/**
 * A decoding step of a block as one kernel call, where the backend has that kernel. The twenty calls of `Block.forward`
 * give the same result, but for a few tokens their JavaScript takes a third of the time.
 */
import * as tf from '@tensorflow/tfjs';
import { type BlockWeights, FusedBlock } from '../kernels/definitions/fused-block';
import { attrsOf } from '../ops/attention';
import { DenseAttention } from './attention/dense';
import type { Block } from './block';
import type { Pass } from './pass';

/** With more rows than this, the calls are a small share of the time. */
const mostRows = 64;

const weightsByBlock = new WeakMap<Block, BlockWeights>();

function weightsOf(block: Block, { query, key, value, output }: DenseAttention): BlockWeights {
  let weights = weightsByBlock.get(block);
  if (!weights) {
    const { attentionNorm, ffnNorm, ffn } = block;
    const parts = { attentionNorm, query, key, value, output, ffnNorm, gate: ffn.gate, up: ffn.up, down: ffn.down };
    const entries = Object.entries(parts).flatMap(([name, part]) => [
      [name, part?.weight],
      [`${name}Bias`, part?.bias],
    ]);
    weights = Object.fromEntries(entries.filter(([, tensor]) => tensor)) as BlockWeights;
    weightsByBlock.set(block, weights);
  }
  return weights;
}

/** Whether nothing in this pass needs to see or change the inside of a block. */
function isPlain({ layout, random, keyBias, hooks = {} }: Pass): boolean {
  const watched = hooks.tap || hooks.linear || hooks.attend || hooks.columns;
  return layout.rows <= mostRows && layout.rows === layout.batch * layout.length && !(random || keyBias || watched);
}

/** What `block.forward` gives, or undefined, with nothing changed, if this block or pass does not allow it. */
export function fusedStep(block: Block, x: tf.Tensor2D, pass: Pass): tf.Tensor2D | undefined {
  const { attention, config, layer } = block;
  const { layout, cache } = pass;
  if (!(cache && attention instanceof DenseAttention && config.normPlacement === 'pre' && !block.cross)) return;
  if (!(FusedBlock.available() && isPlain(pass))) return;
  const { causal, frequencies, headDim } = attention.host;
  const reach = Math.min(attention.window ?? Infinity, pass.window ?? Infinity);
  let y: tf.Tensor2D | undefined;
  cache.appendWith?.(layer, layout, ({ k, v, positions }, at) => {
    const angles = frequencies && layout.angles(frequencies);
    const [out, ...stores] = FusedBlock.run(
      { ...weightsOf(block, attention), ...angles, x, k, v, queryPositions: layout.positions, keyPositions: positions },
      {
        ...attrsOf(headDim, { causal, window: reach }),
        epsilon: config.normEpsilon,
        center: config.norm === 'layer',
        activation: block.ffn.activation,
        at,
      },
    );
    tf.dispose([k, v]);
    y = out as tf.Tensor2D;
    return stores as tf.Tensor4D[];
  });
  return y;
}
