/** How a classifier turns labelled sequences into a loss, and how it is scored. */
import type * as tf from '@tensorflow/tfjs';
import { Hash } from '../../data/hash';
import type { ClassifierNetwork } from '../../models/language';
import type { Objective } from '../objective';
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
  for (let start = 0; start < examples.length; start += 64) {
    const some = examples.slice(start, start + 64);
    const batch = await scoreRows(() => network.predict(some.map(({ tokens }) => tokens)), labelsOf(some));
    loss += batch.loss;
    correct += batch.correct;
  }
  const { length } = examples;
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
    fingerprint: [...training, ...validation]
      .reduce((hash, { tokens, label }) => hash.words(tokens).words([label]), new Hash())
      .hex(),
    loss(indices, random) {
      const examples = Array.from(indices, (i) => training[i]);
      const inputs = examples.map(({ tokens }) => tokens.filter((_, i) => i === 0 || random.uniform() >= tokenDropout));
      const penalties: tf.Scalar[] = [];
      return predictionLoss(network.predict(inputs, { random, penalties }), labelsOf(examples), penalties);
    },
    validate: validation.length > 0 ? validate : undefined,
  };
}
