import { deriveSeed, Random } from '../../data/random';
import { topIndices } from '../../data/top';
import { type FullReader, fullContext } from '../policy';
import { certain, distribution, type Sampling } from '../sampler';
import { type Bridge, bridgesBetween } from './bridges';
import type { DraftConfig, Writer } from './options';
import type { Guess } from './rules';

/** Undefined if no token is possible. */
function guessFrom(logits: Float32Array, sampling: Sampling, random: Random): Guess | undefined {
  const [best] = topIndices(logits, 1);
  if (!Number.isFinite(logits[best])) return undefined;
  if (sampling.temperature === 0) {
    let total = 0;
    for (let id = 0; id < logits.length; id++) total += Math.exp(logits[id] - logits[best]) || 0;
    return { id: best, p: 1 / total, from: certain(best) };
  }
  const from = distribution(logits, sampling);
  const index = random.choose(from.probabilities);
  return { id: from.tokens[index], p: from.probabilities[index], from };
}

/** The draft model, with a cache of its own that follows the committed text of a batch. */
export class Drafter {
  private readonly bridges: Bridge[];
  private readonly randoms: Random[];
  private readonly sampling: Sampling;
  private readonly reader: FullReader;
  /** The draft's tokens that the reader has been given. */
  private readonly held: number[][];

  constructor(
    private readonly draft: Writer,
    target: Writer,
    private readonly config: DraftConfig,
    prompts: readonly (readonly number[])[],
    plan: Sampling & { seed: number; maxTokens: number },
  ) {
    this.bridges = prompts.map(bridgesBetween(draft, target, config));
    this.randoms = prompts.map((_, sequence) => new Random(deriveSeed(plan.seed, 'draft', sequence)));
    // The exact rule accepts t with the chance q(t), so the likeliest token is the best guess at any temperature.
    this.sampling = config.rule === 'exact' ? { temperature: 0, topP: 1 } : plan;
    this.held = prompts.map(() => []);
    this.commit(prompts);
    this.reader = fullContext('slide').open(draft.network, prompts, plan.maxTokens);
  }

  /** Adds the target's tokens to each sequence. */
  commit(ids: readonly (readonly number[])[]): void {
    for (const [i, bridge] of this.bridges.entries()) bridge.commit(ids[i]);
  }

  /** For each sequence, at most rooms[i] guesses in the target's tokens. */
  async propose(rooms: readonly number[]): Promise<Guess[][]> {
    const { bridges, config } = this;
    const size = this.draft.network.body.vocabularySize;
    const drafted = bridges.map((): Guess[] => []);
    let unread = this.rollBack(bridges.map((bridge, i) => (rooms[i] > 0 ? bridge.context() : [])));
    while (unread.some(({ length }) => length > 0)) {
      const logits = await this.reader.read(unread);
      unread = unread.map((tokens, i) => {
        if (tokens.length === 0) return [];
        for (const id of tokens) this.held[i].push(id);
        const row = logits.slice(i * size, i * size + this.draft.usableTokens);
        bridges[i].restrict?.(row, drafted[i]);
        const guess = guessFrom(row, this.sampling, this.randoms[i]);
        if (!guess) return [];
        // A doubtful token is kept. To drop it after seeing it would change the distribution that it came from.
        drafted[i].push(guess);
        return guess.p < config.confidence || bridges[i].isDone(drafted[i], rooms[i]) ? [] : [guess.id];
      });
    }
    return bridges.map((bridge, i) => {
      const guesses = bridge.translate(drafted[i]).slice(0, rooms[i]);
      const doubtful = guesses.findIndex(({ p }) => p < config.cutoff);
      return doubtful < 0 ? guesses : guesses.slice(0, doubtful);
    });
  }

  dispose(): void {
    this.reader.dispose();
  }

  /** Keeps what the cache has in common with each context, and gives the rest: at least a token, for its logits. */
  private rollBack(contexts: number[][]): number[][] {
    const kept = contexts.map((context, i) => {
      if (context.length === 0) return this.held[i].length;
      let common = 0;
      while (common < context.length - 1 && context[common] === this.held[i][common]) common++;
      return common;
    });
    this.reader.rollback.forget(this.held.map((ids, i) => ids.splice(kept[i]).length));
    return contexts.map((context, i) => context.slice(kept[i]));
  }
}
