/** How language models turn tokens into a loss, and how they are scored. */

import { Hash } from '../../data/hash';
import { deriveSeed, Random } from '../../data/random';
import type { TokenExample } from '../../data/tasks';
import * as tf from '../../kernels/tf';
import { DensityMeter } from '../../layers/attention/sparse/density';
import { logitsOf, type Prediction, type TokenNetwork } from '../../models/language';
import type { ForwardOptions } from '../../models/transformer';
import { linearCrossEntropy } from '../../ops/cross-entropy';
import { readAndDispose } from '../../ops/read';
import { gatherRows } from '../../ops/rows';
import { type BatchLoss, type Objective, sampleLengths } from '../objective';
import { takeShare } from '../ranks/share';
import { ownRange, sumFigures } from '../ranks/world';

/** A model input, with the class to predict at each place or -1. */
export interface Example {
  input: Int32Array;
  targets: Int32Array;
  /** What an encoder reads first, if the network has one. */
  source?: Int32Array;
}

export const tokensIn = ({ input, source }: Example) => input.length + (source?.length ?? 0);

/** Examples by index. With `random` they are drawn for training; without, they are fixed and do not overlap. */
export interface Corpus {
  readonly size: number;
  readonly fingerprint: string;
  /** How the examples are made, for the protocol of a figure. */
  readonly protocol: string;
  example(index: number, random?: Random): Example;
}

export type TokenMetrics = {
  protocol: string;
  /** Mean cross-entropy in nats. */
  loss: number;
  perplexity: number;
  /** The share of targets that are the likeliest token. */
  accuracy: number;
  targets: number;
  /** With sparse attention: the query-key pairs that its layers computed, as a share of dense. */
  density?: number;
};

/** Windows of one long text. In training each starts at a random offset, so that epochs cut the text differently. */
export function nextTokenWindows(tokens: Int32Array, length: number): Corpus {
  return {
    size: Math.ceil(Math.max(0, tokens.length - 1) / length),
    fingerprint: new Hash().words(tokens).hex(),
    protocol: `next token, windows of ${length} without overlap`,
    example(index, random) {
      const start = random
        ? Math.max(0, Math.min((index - 0.5) * length + random.below(length), tokens.length - length - 1)) | 0
        : index * length;
      const window = tokens.subarray(start, start + length + 1);
      return { input: window.subarray(0, -1), targets: window.subarray(1) };
    },
  };
}

/** Separate sequences, of which only the marked tokens count. */
export function nextTokenExamples(examples: readonly TokenExample[]): Corpus {
  const hash = new Hash();
  for (const { tokens, scored } of examples) hash.words(tokens).words(scored);
  return {
    size: examples.length,
    fingerprint: hash.hex(),
    protocol: 'next token, scored tokens only, given the true tokens before',
    example(index) {
      const { tokens, scored } = examples[index];
      return { input: tokens.subarray(0, -1), targets: tokens.map((token, i) => (scored[i] ? token : -1)).subarray(1) };
    },
  };
}

export interface Masking {
  rate: number;
  maskToken: number;
  vocabularySize: number;
  isSpecial(token: number): boolean;
  /** Picks `count` of the positions for training, as indices into them. Default: uniformly. */
  pick?(count: number, positions: readonly number[], random: Random): Iterable<number>;
}

/**
 * BERT's objective. In training, of the chosen tokens 80% become the mask, 10% a random token and 10% stay. In
 * evaluation all become the mask, at places that are the same every time. Each sequence needs an ordinary token.
 */
export function maskedTokens(
  sequences: readonly Int32Array[],
  { rate, maskToken, vocabularySize, isSpecial, pick: choose }: Masking,
): Corpus {
  return {
    size: sequences.length,
    fingerprint: sequences.reduce((hash, tokens) => hash.words(tokens), new Hash()).hex(),
    protocol: `${Math.round(100 * rate)}% of tokens masked`,
    example(index, training) {
      const tokens = sequences[index];
      const random = training ?? new Random(deriveSeed(0, 'mask', index));
      const ordinary = [...tokens.keys()].filter((i) => !isSpecial(tokens[i]));
      const [input, targets] = [tokens.slice(), new Int32Array(tokens.length).fill(-1)];
      const count = Math.max(1, Math.floor(rate * ordinary.length + random.uniform()));
      const picks = training && choose ? choose(count, ordinary, random) : random.distinct(count, ordinary.length);
      for (const pick of picks) {
        const i = ordinary[pick];
        const draw = training ? random.uniform() : 0;
        targets[i] = tokens[i];
        if (draw < 0.9) input[i] = draw < 0.8 ? maskToken : random.below(vocabularySize);
      }
      return { input, targets };
    },
  };
}

/** Every target, with the example that it belongs to and its place there. */
export function targetRows(examples: readonly Example[]): { places: number[]; targets: Int32Array; owners: number[] } {
  const [places, targets, owners]: number[][] = [[], [], []];
  for (const [owner, example] of examples.entries()) {
    example.targets.forEach((target, i) => {
      if (target < 0) return;
      places.push(i);
      targets.push(target);
      owners.push(owner);
    });
  }
  return { places, targets: Int32Array.from(targets), owners };
}

/** The hidden states that have a target, those targets, and the example that each belongs to. */
export function statesWithTargets(
  body: TokenNetwork['body'],
  examples: readonly Example[],
  options: ForwardOptions,
): { states: tf.Tensor2D; targets: Int32Array; owners: number[] } {
  const { hidden, offsets } = body.forward(
    examples.map(({ input }) => input),
    { ...options, focus: (example, i) => examples[example].targets[i] >= 0 },
  );
  const { places, targets, owners } = targetRows(examples);
  const rows = Int32Array.from(places).map((place, row) => offsets[owners[row]] + place);
  return { states: rows.length === hidden.shape[0] ? hidden : gatherRows(hidden, rows), targets, owners };
}

/** The same for a whole network, whose encoder runs first if it has one. */
function networkStates(network: TokenNetwork, examples: readonly Example[], options: ForwardOptions) {
  const source = network.encode?.(
    examples.map((example) => example.source ?? []),
    options,
  );
  return statesWithTargets(network.body, examples, { ...options, source });
}

/** The cross-entropy of a prediction, with what the layers asked to add to it. */
export function predictionLoss(prediction: Prediction, targets: Int32Array, penalties: tf.Scalar[]): BatchLoss {
  const { sum } = linearCrossEntropy({ ...prediction, targets: tf.tensor1d(targets, 'int32') });
  return { sum: penalties.reduce((total, penalty) => tf.add(total, penalty), sum), count: targets.length };
}

export function tokenObjective(network: TokenNetwork, training: Corpus, validation?: Corpus): Objective {
  return {
    size: training.size,
    lengths: sampleLengths(training.size, (i) => tokensIn(training.example(i))),
    fingerprint: training.fingerprint + (validation?.fingerprint ?? ''),
    loss(indices, random, _read, share) {
      const batch = Array.from(indices, (i) => training.example(i, random));
      const own = takeShare(batch, tokensIn, { share, random }, network.body.config);
      const penalties: tf.Scalar[] = [];
      const { states, targets } = networkStates(network, own.examples, { random: own.random, penalties });
      return predictionLoss(network.predict(states), targets, penalties);
    },
    validate:
      validation &&
      (async () => {
        const metrics = await tokenMetrics(network, validation);
        return { score: -metrics.loss, metrics };
      }),
  };
}

/** Adds up the loss of rows of logits, and counts those whose target alone has the highest. */
export async function scoreRows(
  prediction: () => Prediction,
  targets: Int32Array,
): Promise<{ loss: number; correct: number }> {
  const { x, weight, bias } = tf.tidy(() => {
    const parts = prediction();
    return { x: parts.x, weight: tf.clone(parts.weight), bias: parts.bias && tf.clone(parts.bias) };
  });
  try {
    const [classes] = weight.shape;
    const step = Math.max(1, Math.floor(2 ** 22 / classes));
    let [loss, correct] = [0, 0];
    for (let start = 0; start < targets.length; start += step) {
      const some = targets.slice(start, start + step);
      const rows = tf.slice(x, start, some.length);
      const total = tf.tidy(
        () => linearCrossEntropy({ x: rows, weight, bias, targets: tf.tensor1d(some, 'int32') }).sum,
      );
      const logits = logitsOf({ x: rows, weight, bias });
      rows.dispose();
      const [[sum], values] = await Promise.all([readAndDispose(total), readAndDispose(logits)]);
      loss += sum;
      some.forEach((target, row) => {
        const line = values.subarray(row * classes, (row + 1) * classes);
        if (line.every((logit, i) => i === target || logit < line[target])) correct++;
      });
    }
    return { loss, correct };
  } finally {
    tf.dispose([x, weight, ...(bias ? [bias] : [])]);
  }
}

export async function tokenMetrics(network: TokenNetwork, corpus: Corpus): Promise<TokenMetrics> {
  let [loss, correct, count] = [0, 0, 0];
  const meter = new DensityMeter();
  const [first, end] = ownRange(corpus.size);
  for (let next = first; next < end; ) {
    const examples: Example[] = [];
    for (let tokens = 0; next < end && tokens < 4096; next++) {
      const example = corpus.example(next);
      examples.push(example);
      tokens += tokensIn(example);
    }
    const { targets } = targetRows(examples);
    const states = () => networkStates(network, examples, { hooks: meter.hooks }).states;
    const batch = await scoreRows(() => network.predict(states()), targets).finally(() => meter.read());
    loss += batch.loss;
    correct += batch.correct;
    count += targets.length;
  }
  const [kept, pairs] = sumFigures(`evaluating on data ${corpus.fingerprint}`, meter.pairs());
  [loss, correct, count] = sumFigures('evaluating', [loss, correct, count]);
  return {
    protocol: corpus.protocol,
    loss: loss / count,
    perplexity: Math.exp(loss / count),
    accuracy: correct / count,
    targets: count,
    ...(pairs > 0 && { density: kept / pairs }),
  };
}
