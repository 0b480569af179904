/** The generation loop, on token ids. */
import { deriveSeed, Random } from '../data/random';
import type { Tokenizer } from '../data/tokenizers/tokenizer';
import { DensityMeter } from '../layers/attention/sparse/density';
import type { TokenNetwork } from '../models/language';
import { alone, gatherValues, onAnyRank } from '../training/ranks/world';
import { breathe } from '../training/trainer';
import type { ContextPolicy, MemoryUse } from './policy';
import { type Sampling, sample } from './sampler';
import { type Draft, Speculation } from './token-timing';
import type { DraftReport } from './token-timing/options';

export interface GenerationPlan extends Sampling {
  maxTokens: number;
  stopTokens: readonly number[];
  /** Only ids below this are drawn: a model's table may be padded past its tokenizer's. */
  usableTokens: number;
  seed: number;
  signal?: AbortSignal;
  context: ContextPolicy;
  tokenizer?: Tokenizer;
  draft?: Draft;
}

export type StopReason = 'stop-token' | 'max-tokens' | 'aborted';

/** A sequence's next token, or its end. A stop token ends a sequence without being reported. */
export type GenerationEvent =
  | { sequence: number; id: number }
  | { sequence: number; stopped: StopReason; density?: number; memory?: MemoryUse; draft?: DraftReport };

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
  let speculation: Speculation | undefined;
  const end = async (sequence: number, stopped: StopReason) => ({
    sequence,
    stopped,
    ...(await meter.report(sequence)),
    ...(reader.memory && { memory: reader.memory(sequence) }),
    ...(speculation && { draft: speculation.reports[sequence] }),
  });
  const reader = plan.context.open(network, prompts, plan.maxTokens, meter.hooks, plan.tokenizer);
  const { world = alone } = reader;
  const aborted = () => onAnyRank('generating', Boolean(plan.signal?.aborted), world);
  const drawOne = async (unread: readonly (readonly number[])[]) => {
    const logits = await reader.read(unread);
    const drawn = randoms.map((random, i) =>
      open.has(i) ? [sample(logits.subarray(i * size, i * size + plan.usableTokens), plan, random)] : [],
    );
    return gatherValues('generating', drawn, world)[0];
  };
  try {
    const { draft, tokenizer, usableTokens } = plan;
    speculation = draft && new Speculation({ network, tokenizer, usableTokens }, reader, draft, prompts, plan, randoms);
    const wanted = prompts.map(() => plan.maxTokens);
    let unread = prompts;
    while (plan.maxTokens > 0 && open.size > 0 && !aborted()) {
      const drawn = await (speculation?.next(unread, wanted) ?? drawOne(unread));
      for (const sequence of open) {
        for (const id of drawn[sequence]) {
          if (plan.stopTokens.includes(id)) {
            open.delete(sequence);
            yield end(sequence, 'stop-token');
            break;
          }
          wanted[sequence]--;
          yield { sequence, id };
          if (aborted()) break;
        }
      }
      await breathe();
      // With a draft, sequences reach their limit in different rounds.
      for (const sequence of open) {
        if (wanted[sequence] > 0 || aborted()) continue;
        open.delete(sequence);
        yield end(sequence, 'max-tokens');
      }
      unread = drawn.map((ids, i) => (open.has(i) ? ids.slice(-1) : []));
    }
    for (const sequence of open) yield end(sequence, aborted() ? 'aborted' : 'max-tokens');
  } finally {
    speculation?.dispose();
    reader.dispose();
    meter.dispose();
  }
}
