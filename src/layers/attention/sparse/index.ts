/**
 * The scaffold of sparse prefill methods. A method is a `Selector`: it looks at a layer's rotated queries, keys and
 * values, and lists the runs of keys that each group of queries may see. `sparseAttention` does the rest, inside
 * `MultiHead`, so the type swaps into any trained or imported model.
 *
 *     create: (parameters, host, { lookahead }) => sparseAttention(parameters, host, { groupSize, lookahead, select }, selectorFor),
 *     leak: ({ lookahead }) => (lookahead ? 'lookahead' : undefined),
 *
 * - Tokens reach a selector `Aligned`: slot i holds its sequence's i-th real token, and zeros fill the last group. So
 *   blocks count from the first real token, whatever the padding. blocks.ts pools them and turns masks into runs.
 * - Without `lookahead`, a causal selector promises that a group's runs depend only on tokens before the group (see
 *   `lagged`), and never on the length. That form can be trained, and decodes as the full pass does: the layer keeps
 *   queries beside keys and values, and selects again whenever a new group starts.
 * - With `lookahead`, a selector may read everything, as the papers do. The prompt is then sparse and later passes are
 *   dense, over the ordinary cache. The type must declare this through `leak`.
 * - Chosen by name alone, a type generates in a third way, which prompt.ts describes.
 * - `Hooks.pairs` is told how many pairs a prompt cost, if someone listens. `DensityMeter` adds them up.
 *
 * A method that is more than one list of runs, such as one that reorders tokens and merges several passes, gives its
 * own mechanism to `SparseMultiHead`, and builds it from `prefillOnly`, `align`, `History`, `countPairs` and
 * `reportPairs`.
 */

import { withoutGradient } from '../../../kernels/autodiff';
import { isRecording } from '../../../kernels/kernel';
import * as tf from '../../../kernels/tf';
import { attendIndexed, mergeAttended } from '../../../ops/indexed-attention';
import type { Parameters } from '../../parameters';
import type { Keys, Pass } from '../../pass';
import { denseMechanism } from '../dense';
import { keysOf, type Mechanism, MultiHead } from '../multi-head';
import type { Attention, Host } from '../types';
import { align } from './aligned';
import { decode, remember } from './decode';
import { countPairs, pairsOfRuns, reportPairs } from './density';
import { type ForPrompt, readPrompts } from './prompt';
import { joined, type Selector } from './selector';

/** Gives its mechanism this pass's keys only, and leaves caching to it. */
export class SparseMultiHead extends MultiHead {
  /** @param forPrompt Takes the place of `mechanism` under `Pass.sparsePrefill`. */
  constructor(
    parameters: Parameters,
    host: Host,
    mechanism: Mechanism,
    private readonly forPrompt?: ForPrompt,
  ) {
    const generating =
      forPrompt &&
      prefillOnly(host, (q, keys, pass) => {
        requireOwnKeys(pass);
        return readPrompts(host, forPrompt, q, keys, pass);
      });
    super(parameters, host, (q, keys, pass) => ((pass.sparsePrefill && generating) || mechanism)(q, keys, pass));
  }

  override denseReach(pass: Pass): number | undefined {
    return this.forPrompt && pass.sparsePrefill && !isPrefill(pass) ? Infinity : undefined;
  }

  protected override keys(k: tf.Tensor4D, v: tf.Tensor4D, { layout }: Pass): Keys {
    return keysOf(this.host.layer, k, v, { layout });
  }
}

/** Whether this pass has the start of every sequence in it. */
export function isPrefill({ cache, layout: { packing, batch, length } }: Pass): boolean {
  if (!cache || !packing) return true;
  return Array.from({ length: batch }, (_, i) => packing.positions[i * length]).every((position) => position <= 0);
}

/** For `SparseMultiHead`: `sparse` reads the prompt, and every later pass is dense over the ordinary cache. */
export function prefillOnly(host: Host, sparse: Mechanism): Mechanism {
  const dense = denseMechanism(host);
  return (q, keys, pass) => {
    const cached = keysOf(host.layer, keys.k, keys.v, pass);
    return isPrefill(pass) ? sparse(q, keys, pass) : dense(q, cached, pass);
  };
}

/** Refuses a pass that would choose a sparse layer's keys for it. */
export function requireOwnKeys({ window, hooks }: Pass): void {
  if (Number.isFinite(window) || hooks?.attend || hooks?.columns) {
    throw new Error(
      'Sparse attention chooses its own keys, so a window or a context policy cannot choose them for it. Swap it for dense with withAttention.',
    );
  }
}

/** Selects, then attends, over whole sequences. */
export function selectedMechanism(host: Host, selector: Selector): Mechanism {
  const { groupSize } = selector;
  return (q, { k, v }, pass) => {
    const { layout, random } = pass;
    requireOwnKeys(pass);
    const { tokens, restore } = align({ q, k, v }, layout, groupSize);
    const selection = withoutGradient(() => tf.tidy(() => selector.select(tokens, pass)));
    const attended = random || isRecording() ? undefined : selection.attended;
    const { mostKeys, required, runs, keyMarks, queryRanges } = attended
      ? selection
      : withoutGradient(() => joined(selection));
    const positions = { queryPositions: tokens.positions, keyPositions: tf.expandDims(tokens.positions, 1) };
    const inputs = { q: tokens.q, k: tokens.k, v: tokens.v, ...positions, runs, keyMarks, queryRanges };
    const settings = { causal: host.causal, groupSize, mostKeys, required };
    const pairsOf = (lists: tf.Tensor) => pairsOfRuns(lists, tokens.lengths, settings);
    reportPairs(host, pass, () =>
      tf.add(keyMarks ? countPairs(inputs, settings) : pairsOf(runs), attended ? pairsOf(attended.runs) : 0),
    );
    const rest = attendIndexed(inputs, { ...settings, ...(random && { dropout: host.dropout, seed: random.bits() }) });
    return restore((attended ? mergeAttended([attended, rest]) : rest).out);
  };
}

/** @param selectorFor The selector for a prompt of this many tokens, when the type is chosen by name alone. */
export function sparseAttention(
  parameters: Parameters,
  host: Host,
  selector: Selector,
  selectorFor: (length: number) => Selector,
): Attention {
  const whole = selectedMechanism(host, selector);
  const leakFree: Mechanism = (q, keys, pass) => {
    const steps = remember(host.layer, { q, k: keys.k, v: keys.v }, pass);
    return isPrefill(pass) ? whole(q, keys, pass) : decode(q, steps, selector, pass);
  };
  const forPrompt = (length: number) => selectedMechanism(host, selectorFor(length));
  return new SparseMultiHead(parameters, host, selector.lookahead ? prefillOnly(host, whole) : leakFree, forPrompt);
}
