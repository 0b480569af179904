/** The generation loop, on token ids. */
import { deriveSeed, Random } from '../data/random';
import type { Tokenizer } from '../data/tokenizers/tokenizer';
import { giveBack } from '../kernels/spare';
import { DensityMeter } from '../layers/attention/sparse/density';
import type { TokenNetwork } from '../models/language';
import { alone, gatherValues, onAnyRank } from '../training/ranks/world';
import { breathe } from '../training/trainer';
import { Pace, ReadAborted, type ReadProgress } from './pace';
import type { ContextPolicy, Kept, MemoryUse } from './policy';
import { penalise, type Sampling, sample } from './sampler';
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
  repetitionPenalty?: number;
  onProgress?(progress: ReadProgress): void;
  /** Whether a sequence's text has reached a stop string. It is asked once each token has been taken. */
  reachedStop?(sequence: number): boolean;
}

export type StopReason = 'stop-token' | 'stop-string' | 'max-tokens' | 'aborted';

/** A sequence's next token, or its end. A stop token ends a sequence without being reported. */
export type GenerationEvent =
  | { sequence: number; id: number }
  | { sequence: number; stopped: StopReason; density?: number; memory?: MemoryUse; kept?: Kept; draft?: DraftReport };

const withKept = (kept?: Kept) => kept && { kept };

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
    ...withKept(reader.kept?.(sequence)),
    ...(speculation && { draft: speculation.reports[sequence] }),
  });
  const reader = plan.context.open(network, prompts, plan.maxTokens, meter.hooks, plan.tokenizer);
  const { world = alone } = reader;
  const aborted = () => onAnyRank('generating', Boolean(plan.signal?.aborted), world);
  // Ranks can stop only where they all ask, which is between tokens.
  const pace = new Pace(() => world.size === 1 && aborted(), plan.onProgress);
  const { repetitionPenalty = 1 } = plan;
  const seen = repetitionPenalty === 1 ? undefined : prompts.map((prompt) => new Set(prompt));
  /** Applies the penalty in place. `pending` are tokens before this place that are not yet reported. */
  const adjust = (sequence: number, logits: Float32Array, pending: readonly number[] = []) => {
    if (seen)
      penalise(
        logits,
        pending.length > 0 ? new Set([...seen[sequence], ...pending]) : seen[sequence],
        repetitionPenalty,
      );
    return logits;
  };
  const drawOne = async (unread: readonly (readonly number[])[]) => {
    const logits = await reader.read(unread, pace);
    const drawn = randoms.map((random, i) =>
      open.has(i) ? [sample(adjust(i, logits.subarray(i * size, i * size + plan.usableTokens)), plan, random)] : [],
    );
    giveBack(logits);
    return gatherValues('generating', drawn, world)[0];
  };
  try {
    const { draft, tokenizer, usableTokens } = plan;
    speculation =
      draft &&
      new Speculation({ network, tokenizer, usableTokens }, reader, draft, prompts, { ...plan, adjust, pace }, randoms);
    const wanted = prompts.map(() => plan.maxTokens);
    let unread = prompts;
    while (plan.maxTokens > 0 && open.size > 0 && !aborted()) {
      const drawn = await (speculation?.next(unread, wanted) ?? drawOne(unread)).catch((error) => {
        if (!(error instanceof ReadAborted)) throw error;
      });
      if (!drawn) break;
      for (const sequence of open) {
        for (const id of drawn[sequence]) {
          if (plan.stopTokens.includes(id)) {
            open.delete(sequence);
            yield end(sequence, 'stop-token');
            break;
          }
          wanted[sequence]--;
          seen?.[sequence].add(id);
          yield { sequence, id };
          if (plan.reachedStop?.(sequence)) {
            open.delete(sequence);
            yield end(sequence, 'stop-string');
            break;
          }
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
