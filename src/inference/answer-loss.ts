import type { TokenNetwork } from '../models/language';
import type { ContextPolicy } from './policy';

export interface Answered {
  prompt: readonly number[];
  answer: readonly number[];
}

/** The cross-entropy of one token. */
export function lossOf(logits: Float32Array, id: number): number {
  const peak = logits.reduce((a, b) => Math.max(a, b));
  return Math.log(logits.reduce((sum, logit) => sum + Math.exp(logit - peak), 0)) + peak - logits[id];
}

/** The mean loss of the answers' tokens, when the prompts are read through a policy in batches and the answers forced. */
export async function answerLoss(
  network: TokenNetwork,
  policy: ContextPolicy,
  cases: readonly Answered[],
  batchSize: number,
): Promise<number> {
  const size = network.body.vocabularySize;
  let [total, count] = [0, 0];
  for (let start = 0; start < cases.length; start += batchSize) {
    const batch = cases.slice(start, start + batchSize);
    const steps = batch.reduce((most, { answer }) => Math.max(most, answer.length), 0);
    let tokens = batch.map(({ prompt }) => prompt);
    const reader = policy.open(network, tokens, steps);
    try {
      for (let step = 0; step < steps; step++) {
        const logits = await reader.read(tokens);
        for (const [i, { answer }] of batch.entries()) {
          if (step >= answer.length) continue;
          total += lossOf(logits.subarray(i * size, (i + 1) * size), answer[step]);
          count++;
        }
        tokens = batch.map(({ answer }) => (step + 1 < answer.length ? [answer[step]] : []));
      }
    } finally {
      reader.dispose();
    }
  }
  return total / count;
}
