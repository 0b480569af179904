/**
 * Recall among distractors. A token is a key and a value, as the sum of two embeddings, so that one layer of attention
 * without positions can solve the task at any length. 32 pairs lie anywhere among pairs of 64 other keys, and the last 32
 * tokens ask for their values. Training sees at most 256 tokens.
 */
import { deriveSeed, Random } from '../../src/data/random';
import { valueAndGradients } from '../../src/kernels/autodiff';
import * as tf from '../../src/kernels/tf';
import { buildAttention, resolveAttention } from '../../src/layers/attention/registry';
import { Layout } from '../../src/layers/layout';
import { Parameters } from '../../src/layers/parameters';
import { linearCrossEntropy } from '../../src/ops/cross-entropy';
import { linear } from '../../src/ops/feed-forward';
import { readAndDispose } from '../../src/ops/read';
import { gatherRows } from '../../src/ops/rows';
import { learningRateAt, Optimizer } from '../../src/training/optimizer';
import { type Learner, type Part, type Row, type Task, window } from './task';

const [symbols, pairs, dim, heads] = [64, 32, 32, 2];
/** The embeddings are of the keys that are asked for, the other keys, the values, and the blank of a question. */
const [firstDistractor, firstValue, blank] = [symbols, 2 * symbols, 3 * symbols];
const stages = [
  { length: 64, count: 32, schedule: 'constant' },
  { length: 256, count: 8, schedule: 'linear' },
] as const;
const testSequences = 32;

function batchOf(count: number, length: number, random: Random) {
  const keys = new Int32Array(count * length).map(() => firstDistractor + random.below(symbols));
  const values = keys.map(() => firstValue + random.below(symbols));
  const [asking, answers] = [new Int32Array(count * pairs), new Int32Array(count * pairs)];
  for (let sequence = 0; sequence < count; sequence++) {
    const [names, places] = [random.permutation(symbols), random.permutation(length - pairs)];
    for (let i = 0; i < pairs; i++) {
      const [fact, question] = [sequence * length + places[i], (sequence + 1) * length - pairs + i];
      keys[fact] = keys[question] = names[i];
      values[question] = blank;
      asking[sequence * pairs + i] = question;
      answers[sequence * pairs + i] = values[fact] - firstValue;
    }
  }
  return { lengths: new Array<number>(count).fill(length), keys, values, asking, answers };
}
type Batch = ReturnType<typeof batchOf>;

function networkOf(choice: Row['attention'], seed: number, earlier?: Parameters) {
  const parameters = new Parameters({ seed, source: (name) => earlier?.all.get(name)?.clone() });
  const embeddings = parameters.add('embeddings', [blank + 1, dim], { std: 1 });
  const readout = parameters.add('readout', [symbols, dim], { std: dim ** -0.5 });
  const sizes = { dim, heads, keyHeads: heads, headDim: dim / heads };
  const host = { ...sizes, layer: 0, causal: true, dropout: 0, bias: true, outputBias: true };
  const attention = buildAttention(parameters.scope('attention'), host, resolveAttention(choice, true));
  const states = ({ lengths, keys, values, asking }: Batch, random?: Random, penalties?: tf.Scalar[]) => {
    const x = tf.add<tf.Tensor2D>(gatherRows(embeddings, keys), gatherRows(embeddings, values));
    return gatherRows(attention.forward(x, { layout: Layout.packed(lengths), random, penalties }), asking);
  };
  return { parameters, readout, states };
}

class RecallLearner implements Learner {
  private network: ReturnType<typeof networkOf>;

  constructor(
    private readonly length: number,
    private readonly row: Row,
    private readonly seed: number,
  ) {
    this.network = networkOf(row.start ?? row.attention, seed);
  }

  async train(stage: number, maxSeconds: number): Promise<number> {
    if (stage > 0) {
      const { parameters } = this.network;
      this.network = networkOf(this.row.attention, this.seed, parameters);
      parameters.dispose();
    }
    const { length, count, schedule } = stages[stage];
    const { parameters, readout, states } = this.network;
    const optimizer = new Optimizer(parameters.all, {
      beta1: 0.9,
      beta2: 0.99,
      epsilon: 1e-8,
      weightDecay: 0,
      clipNorm: 1,
    });
    const random = new Random(deriveSeed(this.seed, 'training', stage));
    const started = performance.now();
    for (let step = 1; ; step++) {
      const share = (performance.now() - started) / 1000 / maxSeconds;
      if (share >= 1) {
        optimizer.dispose();
        return step - 1;
      }
      const batch = batchOf(count, length, random);
      const loss = () => {
        const penalties: tf.Scalar[] = [];
        const x = states(batch, random, penalties);
        const { sum } = linearCrossEntropy({ x, weight: readout, targets: tf.tensor1d(batch.answers, 'int32') });
        return tf.addN([sum, ...penalties]);
      };
      tf.tidy(() => {
        const { value, gradients } = valueAndGradients(loss, [...parameters.all.values()]);
        const named = [...parameters.all.keys()].flatMap((name, i) =>
          gradients[i] ? [[name, gradients[i]] as const] : [],
        );
        const rate = learningRateAt(step, step / share, {
          learningRate: 0.01,
          warmupSteps: 10,
          schedule,
          decayTo: 0.05,
        });
        optimizer.update({ dense: new Map(named), sparse: new Map() }, value, batch.answers.length, step, rate);
      });
    }
  }

  async quality(part: Part): Promise<number> {
    const random = new Random(deriveSeed(0, part));
    let right = 0;
    for (let i = 0; i < testSequences; i++) {
      const batch = batchOf(1, this.length, random);
      right += (await this.answer(batch)).filter((value, j) => value === batch.answers[j]).length;
    }
    return right / (testSequences * pairs);
  }

  inference(): () => Promise<unknown> {
    const batch = batchOf(1, this.length, new Random(0));
    return () => this.answer(batch);
  }

  dispose(): void {
    this.network.parameters.dispose();
  }

  private answer(batch: Batch) {
    const { readout, states } = this.network;
    return readAndDispose(tf.tidy(() => tf.argMax(linear(states(batch), readout), 1)));
  }
}

export const recall = (length: number): Task => ({
  title: `Recall at ${length / 1024}K`,
  metric: 'Accuracy',
  seconds: 6,
  stages: [0.4, 0.6],
  rows: {
    dense: { attention: 'dense' },
    window: { attention: window(length === 4096 ? 1024 : 2048) },
    zeta: { attention: { type: 'zeta', preset: 'long' } },
    treeformer: { start: 'dense', attention: { type: 'treeformer', preset: 'long' } },
    prescoring: { start: 'dense', attention: { type: 'prescoring', preset: 'long' } },
    reformer: { attention: { type: 'reformer', buckets: 128, chunkSize: 64, rounds: 1, evaluationRounds: 4 } },
    mra: { start: 'dense', attention: { type: 'mra', preset: 'long' } },
    lisa: { attention: 'lisa' },
  },
  prepare: async () => (row, seed) => new RecallLearner(length, row, seed),
});
