/** SADA's two stages of distillation (section 3.3). The teacher is the base model with its full context. */

import { Hash } from '../../data/hash';
import { withoutGradient } from '../../kernels/autodiff';
import { overTiles, tileRows } from '../../kernels/composite/register';
import * as tf from '../../kernels/tf';
import type { Hooks } from '../../layers/pass';
import type { Adapters } from '../../layers/sada/adapters';
import { type ByLayer, chain, featureHooks, withLayers } from '../../layers/sada/features';
import { type CausalNetwork, logitsOf } from '../../models/language';
import { absorbPrefixes } from '../../models/sada';
import { linearCrossEntropy } from '../../ops/cross-entropy';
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
  /** Every block's output. */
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
function view(targets: readonly Int32Array[], run: (hooks: Hooks) => tf.Tensor2D): View {
  const all = targets.flatMap((some) => [...some]);
  const rows = Int32Array.from(all.keys()).filter((row) => all[row] >= 0);
  const scored = (x: tf.Tensor2D) => (rows.length === all.length ? tf.clone(x) : gatherRows(x, rows));
  return withLayers((blocks) => {
    const hidden = run({
      tap(point, layer, x) {
        if (point === 'block-output') blocks.hold(layer, scored(x));
      },
    });
    return { hidden: scored(hidden), blocks: [...blocks.values()].map((x) => tf.clone(x)) };
  });
}

export const scoredTargets = (examples: readonly Example[]): Int32Array => targetRows(examples).targets;

/** [rows, dim]: the output embeddings averaged under each row's distribution. */
function expectedEmbeddings(network: CausalNetwork, hidden: tf.Tensor2D): tf.Tensor {
  const { weight } = network.predict(hidden);
  const tiles = { rows: hidden.shape[0], step: tileRows(weight.shape[0]), axis: 0 };
  return overTiles(tiles, (start, size) => ({
    joined: [tf.matMul(tf.softmax(logitsOf(network.predict(tf.slice(hidden, start, size)))), weight)],
    summed: [],
  })).joined[0];
}

/** Equations 9 to 11, summed over tokens. */
function distillationLoss(
  network: CausalNetwork,
  { teacher, student, targets }: Views,
  { mseWeight, klWeight, lmWeight }: LossWeights,
): BatchLoss {
  const ids = tf.tensor1d(targets, 'int32');
  const crossEntropy = ({ hidden }: View) => linearCrossEntropy({ ...network.predict(hidden), targets: ids }).sum;
  const terms: tf.Tensor[] = [];
  if (mseWeight > 0) {
    // Equation 10 is written as a squared norm but called a mean. It is averaged over layers and channels.
    const weight = mseWeight / (student.blocks.length * student.hidden.shape[1]);
    for (const [i, x] of student.blocks.entries()) {
      const error = tf.sub(x, teacher.blocks[i]);
      terms.push(tf.mul(tf.sum(tf.mul(error, error)), weight));
    }
  }
  if (klWeight + lmWeight > 0) terms.push(tf.mul(crossEntropy(student), klWeight + lmWeight));
  if (klWeight > 0) {
    // With logits W·h, KL(t ‖ s) = CE(s) - CE(t) + (W[target] - E_t[W]) · (h_s - h_t), whatever the target. Written
    // so, it never holds rows × vocabulary values.
    const [own, direction] = withoutGradient(() =>
      tf.tidy(() => [
        crossEntropy(teacher),
        tf.sub(gatherRows(network.predict(teacher.hidden).weight, ids), expectedEmbeddings(network, teacher.hidden)),
      ]),
    );
    terms.push(tf.mul(tf.sub(tf.sum(tf.mul(direction, tf.sub(student.hidden, teacher.hidden))), own), klWeight));
  }
  return { sum: terms.reduce((a, b) => tf.add(a, b)) as tf.Scalar, count: targets.length };
}

/** The base model's view of whole examples. `more` may watch the pass. */
function teach(network: CausalNetwork, examples: readonly Example[], more: Hooks = {}): View {
  const inputs = examples.map(({ input }) => input);
  const targets = examples.map((example) => example.targets);
  return withoutGradient(() =>
    view(targets, (hooks) => network.body.forward(inputs, { hooks: chain(hooks, more) }).hidden),
  );
}

/** The hidden states of the windowed, adapted model, from a differentiable pass under the given hooks. */
export type Student = (sequences: Int32Array[], hooks: Hooks) => tf.Tensor2D;

/** Stage I, sliding window state distillation. */
export function slidingObjective(
  network: CausalNetwork,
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
      const views = { teacher: teach(network, examples), student: view(targets, (hooks) => student(inputs, hooks)) };
      return distillationLoss(network, { ...views, targets: scoredTargets(examples) }, weights);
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
      const teacher = teach(network, examples, featureHooks(adapters.config, features));
      absorbPrefixes(adapters, { sequences, features, lengths }, memories);
      const targets = examples.map((example) => example.targets.subarray(example.absorbed));
      return { teacher, student: view(targets, (hooks) => read(memories, hooks)), targets: scoredTargets(examples) };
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
      return distillationLoss(network, taskViews(network, adapters, own.examples), weights);
    },
  };
}
