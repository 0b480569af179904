/** A forward pass that waits between each layer's projections and its attention, so that the host can act on them. */
import * as tf from '../kernels/tf';
import { MultiHead } from '../layers/attention/multi-head';
import { Layout } from '../layers/layout';
import type { Heads } from '../layers/pass';
import type { Transformer } from '../models/transformer';
import type { Pace } from './pace';

/** From a layer's heads before rotation, which are borrowed, to its attention's output, shaped like the queries. */
export type AttendLater = (layer: number, heads: Heads) => Promise<tf.Tensor4D>;

/**
 * The states [length, dim] of one sequence's tokens, which the caller disposes. Positions are left to `attend`, so the
 * model's must be rotary, and its blocks must run one after another.
 */
export async function forwardStepwise(
  body: Transformer,
  tokens: readonly number[],
  attend: AttendLater,
  pace: Pace,
): Promise<tf.Tensor2D> {
  const pass = () => ({ layout: Layout.packed([tokens.length]) });
  let x = tf.tidy(() => body.forward([tokens], { layers: 0 }).hidden);
  try {
    for (const block of body.blocks) {
      const { attention } = block;
      if (!(attention instanceof MultiHead)) throw new Error(`Layer ${block.layer} has no queries, keys and values.`);
      const input = x;
      const heads = tf.tidy(() => {
        const normed = body.config.normPlacement === 'pre' ? block.attentionNorm.forward(input) : input;
        return { ...attention.project(normed, pass()) };
      });
      const out = await attend(block.layer, heads).finally(() => tf.dispose(heads));
      x = tf.tidy(() => {
        const own = pass();
        return block.forward(input, own, () => attention.combine(out, own));
      });
      tf.dispose([input, out]);
      await pace.rest(block.layer + 1, body.blocks.length);
    }
    return tf.tidy(() => body.finalNorm?.forward(x) ?? tf.clone(x));
  } finally {
    x.dispose();
  }
}
