/** The generation loop, on token ids. */
import { deriveSeed, Random } from '../data/random';
import type { Tokenizer } from '../data/tokenizers/tokenizer';
import { DensityMeter } from '../layers/attention/sparse/density';
import type { TokenNetwork } from '../models/language';
import { breathe } from '../training/trainer';
import type { ContextPolicy, MemoryUse } from './policy';
import { type Sampling, sample } from './sampler';

export interface GenerationPlan extends Sampling {
  maxTokens: number;
  stopTokens: readonly number[];
  /** Only ids below this are drawn: a model's table may be padded past its tokenizer's. */
  usableTokens: number;
  seed: number;
  signal?: AbortSignal;
  context: ContextPolicy;
  tokenizer?: Tokenizer;
}

export type StopReason = 'stop-token' | 'max-tokens' | 'aborted';

/** A sequence's next token, or its end. A stop token ends a sequence without being reported. */
export type GenerationEvent =
  { sequence: number; id: number } | { sequence: number; stopped: StopReason; density?: number; memory?: MemoryUse };

export async function* generateTokens(
  network: TokenNetwork,
  prompts: readonly (readonly number[])[],
  plan: GenerationPlan,
): AsyncGenerator<GenerationEvent> {
  const size = network.body.vocabularySize;
  // One stream for each sequence, so that what it draws does not depend on when the others end.
  const randoms = prompts.map((_, sequence) => new Random(deriveSeed(plan.seed, 'sample', sequence)));
  const open = new Set(prompts.keys());
  const meter = new DensityMeter();
  const end = async (sequence: number, stopped: StopReason) => ({
    sequence,
    stopped,
    ...(await meter.report(sequence)),
    ...(reader.memory && { memory: reader.memory(sequence) }),
  });
  const reader = plan.context.open(network, prompts, plan.maxTokens, meter.hooks, plan.tokenizer);
  try {
    let tokens = prompts;
    for (let step = 0; step < plan.maxTokens && open.size > 0 && !plan.signal?.aborted; step++) {
      const logits = await reader.read(tokens);
      const next = prompts.map((): number[] => []);
      for (const sequence of open) {
        const id = sample(
          logits.subarray(sequence * size, sequence * size + plan.usableTokens),
          plan,
          randoms[sequence],
        );
        if (plan.stopTokens.includes(id)) {
          open.delete(sequence);
          yield end(sequence, 'stop-token');
        } else {
          next[sequence].push(id);
          yield { sequence, id };
        }
      }
      tokens = next;
      await breathe();
    }
    for (const sequence of open) yield end(sequence, plan.signal?.aborted ? 'aborted' : 'max-tokens');
  } finally {
    reader.dispose();
    meter.dispose();
  }
}
