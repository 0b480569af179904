/**
 * MRA attention (Zeng et al., "Multi Resolution Analysis (MRA) for Approximate Self-Attention", 2022).
 *
 * The attention matrix is cut into tiles of b by b. Each is scored by the means of its queries and keys; the best are
 * refined, in the end to exact attention, and the others keep that one score. One denominator covers both. Time grows
 * as length · b · blocksPerRow + (length / b)². There are no new weights.
 *
 * Departures: tiles are normalised and ranked as in the official code, not as in Algorithms 1 and 2. Padding is kept
 * out of everything, and ties go to the lowest index. The causal form is ours.
 */
import * as tf from '../../../kernels/tf';
import { isPrefill, SparseMultiHead } from '../sparse';
import { align } from '../sparse/aligned';
import { defineAttention } from '../types';
import { bidirectionalMRA } from './bidirectional';
import { decode, remember } from './cache';
import { causalMRA } from './causal';
import { mraEntries, mraSettings } from './options';

export const mra = defineAttention({
  joinsWindow: true,
  supports: { causal: true, bidirectional: true, cache: true },
  options: mraEntries,
  long: { blockSize: 32, blocksPerRow: 8, firstBlocks: 1 },
  create(parameters, host, options) {
    const settings = mraSettings(options, host.causal);
    const [{ size }] = settings.scales;
    return new SparseMultiHead(parameters, host, (q, { k, v }, pass) => {
      const { layout, random, hooks, decide } = pass;
      if (Number.isFinite(pass.window) || hooks?.attend || hooks?.columns) {
        throw new Error(
          'mra attention chooses its own keys, so a window or a context policy cannot choose them for it. Swap it for dense with withAttention.',
        );
      }
      const steps = remember(host.layer, { q, k, v }, size, pass);
      if (!isPrefill(pass)) return decode(q, steps, settings);
      const noise = random && { dropout: host.dropout, seed: random.bits() };
      return tf.tidy(() => {
        const { tokens, restore } = align({ q, k, v }, layout, size);
        return restore((host.causal ? causalMRA : bidirectionalMRA)(tokens, settings, { noise, decide }));
      });
    });
  },
});
