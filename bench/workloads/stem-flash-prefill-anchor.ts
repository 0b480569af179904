import * as tf from '@tensorflow/tfjs';
import { attention } from 'longspan';
import { parseOptions } from '../../dist/data/options';
import { anchorPass, anchorSelector } from '../../dist/layers/attention/anchor';
import { anchorEntries, anchorSettings } from '../../dist/layers/attention/anchor/options';
import { flashPrefillSelector } from '../../dist/layers/attention/flash-prefill';
import { flashPrefillEntries, flashPrefillSettings } from '../../dist/layers/attention/flash-prefill/options';
import { keysOf } from '../../dist/layers/attention/multi-head';
import { selectedMechanism } from '../../dist/layers/attention/sparse';
import { type Aligned, align } from '../../dist/layers/attention/sparse/aligned';
import { DensityMeter } from '../../dist/layers/attention/sparse/density';
import type { Selector } from '../../dist/layers/attention/sparse/selector';
import { stemSelector } from '../../dist/layers/attention/stem';
import { stemEntries, stemSettings } from '../../dist/layers/attention/stem/options';
import { Layout } from '../../dist/layers/layout';
import type { Heads, Hooks } from '../../dist/layers/pass';
import { awaitRuns, median, randomTensor } from '../measure';
import type { Comparison, NodeContender, Workload } from '../workload';

const [dim, density] = [64, 0.1];
export const host = {
  layer: 0,
  dim,
  heads: 1,
  keyHeads: 1,
  headDim: dim,
  causal: true,
  dropout: 0,
  bias: false,
  outputBias: false,
};
export const repeats = { warmUp: 3, runs: 9 };

export interface Case {
  length: number;
  blockSize: number;
}

/** Queries share a topic for 16 blocks and keys for one, under noise of their own. All queries favour the first block. */
export function structured({ length, blockSize }: Case): Heads {
  return tf.tidy(() => {
    const topics = (span: number, seed: number) =>
      tf.add(randomTensor([length / span, 1, dim], seed), randomTensor([length / span, span, dim], seed + 1));
    const sink = randomTensor([dim], 9);
    const first = tf.reshape(tf.cast(tf.less(tf.range(0, length / blockSize), 1), 'float32'), [-1, 1, 1]);
    const [q, k, v] = [
      tf.add(topics(16 * blockSize, 1), tf.mul(sink, 0.5)),
      tf.add(topics(blockSize, 3), tf.mul(first, sink)),
      randomTensor([length, dim], 5),
    ].map((x) => tf.reshape<tf.Rank.R4>(x, [1, 1, length, dim]));
    return { q, k, v };
  });
}

interface Method {
  /** From the sparsest at 0 to nearly dense at 1. */
  selector(level: number): Selector;
  /** The part of `select` that is attention whose result is used, rather than selection. */
  attends?(tokens: Aligned): tf.TensorContainer;
}

function methods({ blockSize }: Case): Record<string, Method> {
  const paper = { preset: 'paper', blockSize };
  const stem = (blockShare: number) =>
    stemSettings(parseOptions('stem', stemEntries, { ...paper, minBlocks: 0, blockShare }));
  const flash = (threshold: number) =>
    flashPrefillSettings(parseOptions('flash-prefill', flashPrefillEntries, { ...paper, threshold }));
  const anchor = (threshold: number) => anchorSettings(parseOptions('anchor', anchorEntries, { ...paper, threshold }));
  return {
    Stem: { selector: (level) => stemSelector(host, stem(level)) },
    FlashPrefill: { selector: (level) => flashPrefillSelector(host, flash(Math.exp(-10 * level))) },
    AnchorAttention: {
      selector: (level) => anchorSelector(host, anchor(20 * level)),
      attends: (tokens) => anchorPass(tokens, true, anchor(0)),
    },
  };
}

export const percent = (share: number) => `${(100 * share).toFixed(1)}%`;

export async function densityOf(run: (hooks: Hooks) => tf.Tensor): Promise<number> {
  const meter = new DensityMeter();
  tf.tidy(() => void run(meter.hooks));
  return (await meter.read()) ?? 1;
}

/** The level from 0 to 1 that gives 10% density. The upper end is taken, so that the density is never below that. */
export async function levelFor(densityAt: (level: number) => Promise<number>): Promise<number> {
  let [low, high] = [0, 1];
  for (let step = 0; step < 12; step++) {
    const middle = (low + high) / 2;
    if ((await densityAt(middle)) < density) low = middle;
    else high = middle;
  }
  return high;
}

function contender(name: string, method: Method, settings: Case): NodeContender {
  return {
    name,
    async measure() {
      const heads = structured(settings);
      const layout = Layout.packed([settings.length]);
      const run = (selector: Selector, hooks?: Hooks) =>
        selectedMechanism(host, selector)(heads.q, keysOf(0, heads.k, heads.v, { layout }), { layout, hooks });
      const densityWith = (selector: Selector) => densityOf((hooks) => run(selector, hooks));
      const selector = method.selector(await levelFor((level) => densityWith(method.selector(level))));
      const { tokens } = align(heads, layout, selector.groupSize);
      const seconds = await awaitRuns(() => run(selector), repeats);
      const selecting = median(await awaitRuns(() => selector.select(tokens, { layout }), repeats));
      const attending = method.attends ? median(await awaitRuns(() => method.attends?.(tokens), repeats)) : 0;
      const selection = percent((selecting - attending) / median(seconds));
      return { seconds, notes: { density: percent(await densityWith(selector)), selection } };
    },
  };
}

export const prefillCase = (quick: boolean): Case =>
  quick ? { length: 2048, blockSize: 8 } : { length: 32768, blockSize: 128 };

export function versusDense(settings: Case, contenders: NodeContender[]): Comparison {
  const dense: NodeContender = {
    name: 'fused dense',
    async measure() {
      const { q, k, v } = structured(settings);
      return { seconds: await awaitRuns(() => attention(q, k, v, { causal: true }), { warmUp: 1, runs: 5 }) };
    },
  };
  return {
    title: `causal, one head of ${dim}, length ${settings.length}, forward`,
    baselines: [dense.name],
    contenders: [...contenders, dense],
  };
}

/** Each operator with its paper's sizes, selection included, and its budget or threshold set beforehand for 10% density. */
export const sparsePrefill: Workload = (quick) => {
  const settings = prefillCase(quick);
  const contenders = Object.entries(methods(settings)).map(([name, method]) => contender(name, method, settings));
  return [versusDense(settings, contenders)];
};
