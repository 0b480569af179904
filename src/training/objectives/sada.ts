/** SADA's two stages of distillation (section 3.3). The teacher is the base model with its full context. */

import { Hash } from '../../data/hash';
import { withoutGradient } from '../../kernels/autodiff';
import { overTiles, tileRows } from '../../kernels/composite/register';
import * as tf from '../../kernels/tf';
import type { Hooks } from '../../layers/pass';
import { type Adapters, meanSquare } from '../../layers/sada/adapters';
import { type ByLayer, chain, featureHooks, withLayers } from '../../layers/sada/features';
import type { SADAConfig } from '../../layers/sada/options';
import { type CausalNetwork, logitsOf } from '../../models/language';
import { absorbPrefixes } from '../../models/sada';
import { gatherRows } from '../../ops/rows';
import type { BatchLoss, Objective } from '../objective';
import { takeShare } from '../ranks/share';
import { type Corpus, type Example, targetRows, tokensIn } from './tokens';

/** A weight of 0 switches that loss off. */
export interface LossWeights {
  mseWeight: number;
  klWeight: number;
  lmWeight: number;
}

/** One model's view of the tokens that have targets. */
interface View {
  /** The output of every block from the first adapted one on. */
  blocks: tf.Tensor[];
  /** What the output layer takes. */
  hidden: tf.Tensor2D;
}

interface Views {
  teacher: View;
  student: View;
  targets: Int32Array;
}

/** Runs a pass with the hooks that it is given, and keeps the rows that have a target. */
function view({ layers }: SADAConfig, targets: readonly Int32Array[], run: (hooks: Hooks) => tf.Tensor2D): View {
  const all = targets.flatMap((some) => [...some]);
  const rows = Int32Array.from(all.keys()).filter((row) => all[row] >= 0);
  const scored = (x: tf.Tensor2D) => (rows.length === all.length ? tf.clone(x) : gatherRows(x, rows));
  return withLayers((blocks) => {
    const hidden = run({
      tap(point, layer, x) {
        if (point === 'block-output' && layer >= layers[0]) blocks.hold(layer, scored(x));
      },
    });
    return { hidden: scored(hidden), blocks: [...blocks.values()].map((x) => tf.clone(x)) };
  });
}

export const scoredTargets = (examples: readonly Example[]): Int32Array => targetRows(examples).targets;

/** Each tile reads the whole output layer, which takes as long as the products of some 30 rows. */
const fewestTileRows = 128;

/**
 * The weighted sum of KL(teacher ‖ student) and the next-token loss. With logits W·h their gradients are (s − t)·W and
 * s·W − W[target], so a few rows of logits at a time are enough, and the frozen W gets no gradient of its own.
 */
function predictionLoss(network: CausalNetwork, { teacher, student, targets }: Views, weights: LossWeights): tf.Tensor {
  const { klWeight, lmWeight } = weights;
  const { weight } = network.predict(student.hidden);
  const [size] = weight.shape;
  const log = (p: tf.Tensor) => tf.log(tf.maximum(p, 1e-37));
  const tile = (start: number, rows: number) => {
    const chances = ({ hidden }: View) => tf.softmax(logitsOf(network.predict(tf.slice(hidden, start, rows))));
    const ids = targets.subarray(start, start + rows);
    const s = chances(student);
    const own = gatherRows(
      tf.reshape(s, [-1, 1]),
      ids.map((id, row) => row * size + id),
    );
    let loss = tf.mul(tf.sum(log(own)), -lmWeight);
    let difference: tf.Tensor = s;
    if (klWeight > 0) {
      const t = chances(teacher);
      loss = tf.add(loss, tf.mul(tf.sum(tf.mul(t, tf.sub(log(t), log(s)))), klWeight));
      difference = tf.sub(s, tf.mul(t, klWeight / (klWeight + lmWeight)));
    }
    const expected = tf.mul(tf.matMul(difference, weight), klWeight + lmWeight);
    return { joined: [tf.sub(expected, tf.mul(gatherRows(weight, ids), lmWeight))], summed: [loss] };
  };
  const tiles = { rows: targets.length, step: Math.max(fewestTileRows, tileRows(size)), axis: 0 };
  const { joined, summed } = withoutGradient(() => overTiles(tiles, tile));
  const zero = tf.sub(
    student.hidden,
    withoutGradient(() => tf.clone(student.hidden)),
  );
  return tf.add(summed[0], tf.sum(tf.mul(joined[0], zero)));
}

/** Equations 9 to 11, summed over tokens. */
function distillationLoss(
  network: CausalNetwork,
  { normalize }: SADAConfig,
  views: Views,
  weights: LossWeights,
): BatchLoss {
  const { teacher, student, targets } = views;
  const terms: tf.Tensor[] = [];
  if (weights.mseWeight > 0) {
    // Equation 10 is written as a squared norm but called a mean. It is averaged over layers and channels.
    const layers = normalize ? student.blocks.length : network.body.blocks.length;
    const weight = weights.mseWeight / (layers * student.hidden.shape[1]);
    for (const [i, x] of student.blocks.entries()) {
      const error = tf.sub(x, teacher.blocks[i]);
      const squares = tf.mul(error, error);
      terms.push(tf.mul(tf.sum(normalize ? tf.div(squares, meanSquare(teacher.blocks[i])) : squares), weight));
    }
  }
  if (weights.klWeight + weights.lmWeight > 0) terms.push(predictionLoss(network, views, weights));
  return { sum: terms.reduce((a, b) => tf.add(a, b)) as tf.Scalar, count: targets.length };
}

/** The base model's view of whole examples. `more` may watch the pass. */
function teach(network: CausalNetwork, config: SADAConfig, examples: readonly Example[], more: Hooks = {}): View {
  const inputs = examples.map(({ input }) => input);
  const targets = examples.map((example) => example.targets);
  return withoutGradient(() =>
    view(config, targets, (hooks) => network.body.forward(inputs, { hooks: chain(hooks, more) }).hidden),
  );
}

/** The hidden states of the windowed, adapted model, from a differentiable pass under the given hooks. */
export type Student = (sequences: Int32Array[], hooks: Hooks) => tf.Tensor2D;

/** Stage I, sliding window state distillation. */
export function slidingObjective(
  network: CausalNetwork,
  config: SADAConfig,
  student: Student,
  corpus: Corpus,
  weights: LossWeights,
): Objective {
  return {
    size: corpus.size,
    fingerprint: corpus.fingerprint,
    loss(indices, random, _read, share) {
      const batch = Array.from(indices, (i) => corpus.example(i, random));
      const { examples } = takeShare(batch, tokensIn, { share, random }, network.body.config);
      const inputs = examples.map(({ input }) => input);
      const targets = examples.map((example) => example.targets);
      const own = view(config, targets, (hooks) => student(inputs, hooks));
      // The next-token loss alone needs no teacher.
      const teacher = weights.mseWeight + weights.klWeight > 0 ? teach(network, config, examples) : own;
      return distillationLoss(network, config, { teacher, student: own, targets: scoredTargets(examples) }, weights);
    },
  };
}

/** A whole input, of which the student absorbs the first `absorbed` tokens and reads the rest. */
export interface ContextExample extends Example {
  absorbed: number;
}

export const fingerprintOfExamples = (examples: readonly ContextExample[]): string =>
  examples
    .reduce((hash, { input, targets, absorbed }) => hash.words(input).words(targets).words([absorbed]), new Hash())
    .hex();

/** The two forward passes of stage II. The student keeps the teacher's positions. */
export function taskViews(network: CausalNetwork, adapters: Adapters, examples: readonly ContextExample[]): Views {
  const sequences = examples.map(({ input }) => input);
  const lengths = examples.map(({ absorbed }) => absorbed);
  const inputs = examples.map(({ input, absorbed }) => input.subarray(absorbed));
  const read = (memories: ByLayer, hooks: Hooks) => {
    const sizes = inputs.map(({ length }) => length);
    const updates = adapters.hooks(sizes, (layer) => memories.of(layer));
    return network.body.forward(inputs, { positionOf: (i, index) => lengths[i] + index, hooks: chain(updates, hooks) })
      .hidden;
  };
  return withLayers((features) =>
    withLayers((memories) => {
      const teacher = teach(network, adapters.config, examples, featureHooks(adapters.config, features));
      absorbPrefixes(adapters, { sequences, features, lengths }, memories);
      const targets = examples.map((example) => example.targets.subarray(example.absorbed));
      return {
        teacher,
        student: view(adapters.config, targets, (hooks) => read(memories, hooks)),
        targets: scoredTargets(examples),
      };
    }),
  );
}

/** Stage II, task alignment distillation. */
export function taskObjective(
  network: CausalNetwork,
  adapters: Adapters,
  examples: readonly ContextExample[],
  weights: LossWeights,
): Objective {
  return {
    size: examples.length,
    fingerprint: fingerprintOfExamples(examples),
    loss(indices, random, _read, share) {
      const batch = Array.from(indices, (i) => examples[i]);
      const own = takeShare(batch, tokensIn, { share, random }, network.body.config);
      return distillationLoss(network, adapters.config, taskViews(network, adapters, own.examples), weights);
    },
  };
}
