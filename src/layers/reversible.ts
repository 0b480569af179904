/**
 * The reversible stack (Kitaev et al., "Reformer: The Efficient Transformer", 2020, section 3).
 *
 * Two copies of the input go through y1 = x1 + Attention(x2) and y2 = x2 + FeedForward(y1) (eq. 9). Subtraction undoes
 * each branch, so the backward pass rebuilds a block's inputs from its outputs, and no block's activations are kept.
 * The price is a second forward pass.
 *
 * After an encoder, attention to its states is a third branch between the two (Table 4). Those states are kept, and
 * their gradient is summed over the layers.
 *
 * The authors' code concatenates the streams at the end. We take their mean, which keeps the width that tied
 * embeddings need.
 */

import { Random } from '../data/random';
import { withoutGradient } from '../kernels/autodiff';
import { isRecording } from '../kernels/kernel';
import { type GradientSums, recordStep, rehearse } from '../kernels/recompute';
import * as tf from '../kernels/tf';
import { dropout } from '../ops/feed-forward';
import type { Block } from './block';
import type { Packing } from './layout';
import type { Pass } from './pass';
import { layoutOf, sourceStates } from './recomputed';
import type { Stack } from './stack';

/** What is added to one stream, given the other, followed by any penalties. It draws the same noise on every call. */
type Branch = (x: tf.Tensor2D, pass: Pass) => tf.Tensor[];

/** A branch reads the second stream and adds to the first, and then they swap: (a, b) becomes (b, a + branch(b)). */
type Streams = [tf.Tensor2D, tf.Tensor2D];

const meanOf = ([a, b]: Streams) => tf.tidy(() => tf.mul<tf.Tensor2D>(tf.add(a, b), 0.5));

function branchesOf(block: Block, rate: number, { random }: Pass): Branch[] {
  const attention = (x: tf.Tensor2D, pass: Pass) => {
    // The pass's table is gone by the backward pass, and its gradient has to be found from inside the branch.
    const table = pass.tokens && isRecording() ? block.attention.tokenTable?.() : undefined;
    const tokens = pass.tokens && (table ? { ids: pass.tokens.ids, table } : pass.tokens);
    return block.attend(block.attentionNorm.forward(x), { ...pass, tokens });
  };
  const feedForward = (x: tf.Tensor2D, pass: Pass) => block.feedForward(block.ffnNorm?.forward(x) ?? x, pass);
  const { cross } = block;
  const toSource = cross ? [(x: tf.Tensor2D, pass: Pass) => cross.attention.forward(cross.norm.forward(x), pass)] : [];
  return [attention, ...toSource, feedForward].map((compute) => {
    const seed = random?.bits();
    return (x, given) => {
      const noise = seed === undefined ? undefined : new Random(seed);
      const pass = { ...given, random: noise, penalties: given.penalties && [] };
      const output = dropout(compute(x, pass), rate, noise);
      return [output, ...(pass.penalties ?? [])];
    };
  });
}

/** Adds a branch's output to the first stream, and frees both. */
function advance([a, b]: Streams, output: tf.Tensor): Streams {
  const sum = tf.add<tf.Tensor2D>(a, output);
  tf.dispose([a, output]);
  return [b, sum];
}

/** The stack as ordinary operations, whose activations a tape would keep. */
function runPlainly(blocks: readonly Branch[][], x: tf.Tensor2D, pass: Pass): Streams {
  let streams: Streams = [tf.clone(x), tf.clone(x)];
  for (const [layer, branches] of blocks.entries()) {
    for (const branch of branches) {
      const [output, ...penalties] = tf.tidy(() => branch(streams[1], pass));
      pass.penalties?.push(...(penalties as tf.Scalar[]));
      streams = advance(streams, output);
    }
    pass.hooks?.tap?.('block-output', layer, meanOf(streams));
  }
  return streams;
}

/** What the backward pass needs to know of a branch. */
interface Trace {
  branch: Branch;
  variables: tf.Variable[];
  /** Where its decisions and its penalties start among those of the whole stack. */
  firstDecision: number;
  firstPenalty: number;
}

/** The stack as one step on the tape, which holds only the last streams and the layers' discrete decisions. */
function runReversibly(branches: readonly Branch[], x: tf.Tensor2D, pass: Pass, packing: Packing): Streams {
  const [decisions, penalties]: tf.Tensor[][] = [[], []];
  const decide = (choose: () => tf.Tensor) => {
    const choice = choose();
    decisions.push(tf.keep(tf.clone(choice)));
    return choice;
  };
  try {
    let streams = withoutGradient((): Streams => [tf.clone(x), tf.clone(x)]);
    const traces = branches.map((branch): Trace => {
      const firsts = { firstDecision: decisions.length, firstPenalty: penalties.length };
      const { results, variables } = rehearse(() => branch(streams[1], { ...pass, decide }));
      penalties.push(...results.slice(1));
      streams = withoutGradient(() => advance(streams, results[0]));
      return { branch, variables, ...firsts };
    });
    const source = sourceStates(pass);
    recordStep({
      name: 'ReversibleStack',
      x,
      variables: [...new Set(traces.flatMap(({ variables }) => variables))],
      shared: source && [source.states],
      outputs: [...streams, ...penalties],
      saved: [...streams, ...decisions],
      gradient(dys, saved, sums, [states]) {
        const again = {
          ...pass,
          layout: layoutOf(packing),
          source: source && { ...source, states: states as tf.Tensor2D },
        };
        return reverse(traces, again, dys, saved, sums);
      },
    });
    pass.penalties?.push(...(penalties as tf.Scalar[]));
    return streams;
  } finally {
    tf.dispose(decisions);
  }
}

/** Eq. 8, from the last branch to the first. Gives the gradient of the stack's input. */
function reverse(traces: Trace[], pass: Pass, dys: tf.Tensor[], saved: tf.Tensor[], sums: GradientSums): tf.Tensor {
  const [decisions, dPenalties] = [saved.slice(2), dys.slice(2)];
  const source = sourceStates(pass);
  let [b, sum, db, dSum] = [saved[0], saved[1], dys[0], dys[1]].map((x) => tf.clone(x as tf.Tensor2D));
  for (const { branch, variables, firstDecision, firstPenalty } of [...traces].reverse()) {
    let next = firstDecision;
    const again = { ...pass, decide: () => tf.clone(decisions[next++]) };
    const upstream = [dSum, ...dPenalties.slice(firstPenalty)];
    const inputs = source ? [...variables, source.states] : variables;
    const { result, dx } = sums.pullBack((x) => branch(x, again), b, upstream, inputs);
    const spent = [sum, db, result, dx];
    [b, sum, db, dSum] = [tf.sub(sum, result), b, dSum, tf.add(db, dx)];
    tf.dispose(spent);
  }
  return tf.add(db, dSum);
}

/** @param rate The dropout on each branch. */
export function reversibleStack(rate: number): Stack {
  return (blocks, x, pass) => {
    const branches = blocks.map((block) => branchesOf(block, rate, pass));
    const { packing } = pass.layout;
    // Hooks and caches act on things outside the stack, so a pass that has them cannot be repeated.
    const reversible = packing && isRecording() && !pass.hooks && !pass.cache;
    const streams = reversible ? runReversibly(branches.flat(), x, pass, packing) : runPlainly(branches, x, pass);
    const mean = meanOf(streams);
    tf.dispose([x, ...streams]);
    return mean;
  };
}
