/**
 * MMInference ("MMInference: Accelerating Pre-filling for Long-Context VLMs via Modality-Aware Permutation Sparse
 * Attention").
 *
 * Each head has a sparse pattern: A-shape, Vertical-Slash, or the Grid that frames of a video give rise to. Where its
 * lines lie is read from the attention of the last few queries. Text between frames breaks a pattern up, so a head may
 * first group its queries by modality (Q-boundary), or its keys too (2D-boundary), and have a pattern for each region.
 * search.ts chooses all that offline. The estimate costs lastQueries / length of dense attention's scores.
 *
 * Departures from the paper:
 * - Without `lookahead`, queries come in chunks, each with the estimate of the queries before it.
 * - A head has one softmax across all key modalities, as in Algorithm 7. Algorithm 3 joins normalised outputs.
 * - A grid is the union of its lines and a window, each pair once. Algorithm 5 has no slashes and overwrites its rows.
 * - The paper leaves a stride's score open. It is the mass on the lines, less the share of all lines that they are.
 * - A bidirectional layer's windows and lines reach both ways.
 */
import * as tf from '../../../kernels/tf';
import type { Pass } from '../../pass';
import type { Mechanism } from '../multi-head';
import { isPrefill, prefillOnly, requireOwnKeys, SparseMultiHead } from '../sparse';
import { align } from '../sparse/aligned';
import { bySequence, modalitiesOf, remember, type Step } from '../sparse/decode';
import { reportPairs } from '../sparse/density';
import { lookaheadLeak } from '../sparse/options';
import { defineAttention, type Host } from '../types';
import { attendHeads } from './boundaries';
import { type MMInferenceSettings, mminferenceEntries, mminferenceForPrompt, mminferenceSettings } from './options';

/** Attends over whole sequences. */
export function patternedMechanism(host: Host, { groups, ...settings }: MMInferenceSettings): Mechanism {
  return (q, { k, v }, pass: Pass) => {
    const { layout, random, hooks } = pass;
    requireOwnKeys(pass);
    const { tokens, restore } = align({ q, k, v }, layout, 1);
    const { out, pairs } = attendHeads({ ...tokens, modalities: modalitiesOf(pass) }, groups, {
      ...settings,
      counted: Boolean(hooks?.pairs),
      noise: random && (() => ({ dropout: host.dropout, seed: random.bits() })),
    });
    if (pairs) reportPairs(host, pass, () => tf.div(pairs, host.heads));
    return restore(out);
  };
}

function attendStep({ history, count }: Step, { groups, ...settings }: MMInferenceSettings): tf.Tensor {
  const tokens = { ...history.aligned(1), modalities: [history.modalities] };
  const recall = history.recall.bind(history);
  return attendHeads(tokens, groups, { ...settings, first: history.length - count, recall }).out;
}

export const mminference = defineAttention({
  supports: { causal: true, bidirectional: true, cache: true },
  options: mminferenceEntries,
  prefills: true,
  leak: lookaheadLeak,
  create(parameters, host, options) {
    const settings = mminferenceSettings(options, host);
    const whole = patternedMechanism(host, settings);
    const leakFree: Mechanism = (q, keys, pass) => {
      const steps = remember(host.layer, { q, k: keys.k, v: keys.v }, pass);
      return isPrefill(pass) ? whole(q, keys, pass) : bySequence(q, steps, (step) => attendStep(step, settings));
    };
    const forPrompt = (length: number) => patternedMechanism(host, mminferenceForPrompt(length, host));
    return new SparseMultiHead(parameters, host, settings.lookahead ? prefillOnly(host, whole) : leakFree, forPrompt);
  },
});
