/** How a classifier turns labelled sequences into a loss, and how it is scored. */

import { Hash } from '../../data/hash';
import type * as tf from '../../kernels/tf';
import type { ClassifierNetwork } from '../../models/language';
import { type Objective, sampleLengths } from '../objective';
import { takeShare } from '../ranks/share';
import { ownRange, sumFigures } from '../ranks/world';
import { predictionLoss, scoreRows } from './tokens';

export interface LabelledTokens {
  tokens: Int32Array;
  label: number;
}

export type LabelMetrics = { protocol: string; accuracy: number; loss: number; examples: number };

const labelsOf = (examples: readonly LabelledTokens[]) => Int32Array.from(examples, ({ label }) => label);

export async function labelMetrics(
  network: ClassifierNetwork,
  examples: readonly LabelledTokens[],
): Promise<LabelMetrics> {
  let [loss, correct] = [0, 0];
  const own = examples.slice(...ownRange(examples.length));
  for (let start = 0; start < own.length; start += 64) {
    const some = own.slice(start, start + 64);
    const batch = await scoreRows(() => network.predict(some.map(({ tokens }) => tokens)), labelsOf(some));
    loss += batch.loss;
    correct += batch.correct;
  }
  const { length } = examples;
  [loss, correct] = sumFigures(`evaluating on ${length} examples`, [loss, correct]);
  return {
    protocol: `likeliest label, first ${network.body.config.maxLength} tokens`,
    accuracy: correct / length,
    loss: loss / length,
    examples: length,
  };
}

/** @param tokenDropout The share of tokens left out of each training example. The first token always stays. */
export function labelObjective(
  network: ClassifierNetwork,
  training: readonly LabelledTokens[],
  validation: readonly LabelledTokens[],
  tokenDropout: number,
): Objective {
  const validate = async () => {
    const metrics = await labelMetrics(network, validation);
    return { score: metrics.accuracy, metrics };
  };
  return {
    size: training.length,
    lengths: sampleLengths(training.length, (i) => training[i].tokens.length),
    fingerprint: [...training, ...validation]
      .reduce((hash, { tokens, label }) => hash.words(tokens).words([label]), new Hash())
      .hex(),
    loss(indices, random, _read, share) {
      const batch = Array.from(indices, (i) => training[i]).map(({ tokens, label }) => ({
        tokens: tokens.filter((_, i) => i === 0 || random.uniform() >= tokenDropout),
        label,
      }));
      const own = takeShare(batch, ({ tokens }) => tokens.length, { share, random }, network.body.config);
      const inputs = own.examples.map(({ tokens }) => tokens);
      const penalties: tf.Scalar[] = [];
      const prediction = network.predict(inputs, { random: own.random, penalties });
      return predictionLoss(prediction, labelsOf(own.examples), penalties);
    },
    validate: validation.length > 0 ? validate : undefined,
  };
}
