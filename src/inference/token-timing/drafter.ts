import { deriveSeed, Random } from '../../data/random';
import { topIndices } from '../../data/top';
import type { Pace } from '../pace';
import { type FullReader, fullContext } from '../policy';
import { certain, distribution, type Sampling } from '../sampler';
import { type Bridge, bridgesBetween } from './bridges';
import type { DraftConfig, Writer } from './options';
import type { Attempt, Guess, Guesser } from './rules';
import type { Schedule } from './schedule';
import { logSumExp } from './vote';

/** Undefined if no token is possible. */
function guessFrom(logits: Float32Array, sampling: Sampling, random: Random): Guess | undefined {
  const [best] = topIndices(logits, 1);
  if (!Number.isFinite(logits[best])) return undefined;
  if (sampling.temperature === 0)
    return { id: best, p: Math.exp(logits[best] - logSumExp(logits)), from: certain(best) };
  const from = distribution(logits, sampling);
  const index = random.choose(from.probabilities);
  return { id: from.tokens[index], p: from.probabilities[index], from };
}

/** The weights in a model's blocks, roughly. */
function sizeOf({ network }: Writer): number {
  const { layers, dim, ffnDim } = network.body.config;
  return layers * dim * (3 * ffnDim + 4 * dim);
}

/** The draft model, with a cache of its own that follows the committed text of a batch. */
export class Drafter implements Guesser {
  readonly size: number;
  private readonly bridges: Bridge[];
  private readonly randoms: Random[];
  private readonly sampling: Sampling;
  private readonly reader: FullReader;
  /** The draft's tokens that the reader has been given. */
  private readonly held: number[][];
  /** The target's tokens since the last guess. A draft that rests does no work on them. */
  private readonly news: number[][];

  constructor(
    private readonly draft: Writer,
    target: Writer,
    private readonly config: DraftConfig,
    private readonly schedule: Schedule,
    prompts: readonly (readonly number[])[],
    plan: Sampling & { seed: number; maxTokens: number },
  ) {
    this.bridges = prompts.map(bridgesBetween(draft, target, config));
    this.randoms = prompts.map((_, sequence) => new Random(deriveSeed(plan.seed, 'draft', sequence)));
    this.size = sizeOf(draft) / sizeOf(target);
    this.sampling = config.samples ? plan : { temperature: 0, topP: 1 };
    this.held = prompts.map(() => []);
    this.news = prompts.map(() => []);
    this.reader = fullContext('slide').open(draft.network, prompts, plan.maxTokens);
  }

  commit(ids: readonly (readonly number[])[]): void {
    for (const [i, news] of this.news.entries()) for (const id of ids[i]) news.push(id);
  }

  /** Reads a token and takes it back, so that a cache that cannot is refused whether or not the draft gets to guess. */
  async check(): Promise<void> {
    await this.reader.read(this.held.map(() => [0]));
    this.reader.rollback.forget(this.held.map(() => 1));
  }

  async propose(rooms: readonly number[], pace: Pace): Promise<Guess[][]> {
    const { bridges, config, schedule } = this;
    const count = (sizes: readonly number[]) => sizes.filter(Boolean).length;
    if (count(rooms) === 0 || !schedule.goesOn([], count(rooms))) return rooms.map(() => []);
    for (const [i, bridge] of bridges.entries()) bridge.commit(this.news[i].splice(0));
    const size = this.draft.network.body.vocabularySize;
    const contexts = bridges.map((bridge, i) => (rooms[i] > 0 ? bridge.context() : []));
    const attempts = rooms.map((room, i) => this.attempt(i, room, count(rooms)));
    let states = attempts.map((attempt, i) => (contexts[i].length > 0 ? attempt.next() : attempt.return([])));
    while (states.some(({ done }) => !done)) {
      const started = performance.now();
      const unread = this.rollBack(states.map(({ done, value }, i) => (done ? [] : contexts[i].concat(value))));
      const logits = await this.reader.read(unread, pace);
      for (const [i, ids] of unread.entries()) for (const id of ids) this.held[i].push(id);
      const rowOf = (i: number) => logits.slice(i * size, i * size + this.draft.usableTokens);
      states = states.map((state, i) => (state.done ? state : attempts[i].next(rowOf(i))));
      // Catching up with a long text is no step.
      if (unread.every(({ length }) => length <= config.tokens)) schedule.stepped?.(performance.now() - started);
    }
    return states.map(({ done, value }) => (done ? value : []));
  }

  dispose(): void {
    this.reader.dispose();
  }

  private *attempt(sequence: number, room: number, sequences: number): Attempt {
    const { config, schedule } = this;
    const bridge = this.bridges[sequence];
    const most = Math.min(room, config.tokens);
    if (config.adaptive && bridge.vote)
      return yield* bridge.vote((guesses) => guesses.length < most && schedule.goesOn(guesses, sequences));
    const drafted: Guess[] = [];
    do {
      const logits = yield drafted.map(({ id }) => id);
      bridge.restrict?.(logits, drafted);
      const guess = guessFrom(logits, this.sampling, this.randoms[sequence]);
      if (!guess) break;
      // A doubtful token is kept. To drop it after seeing it would change the distribution that it came from.
      drafted.push(guess);
    } while (!bridge.isDone(drafted, room) && schedule.goesOn(drafted, sequences));
    const guesses = bridge.translate(drafted).slice(0, room);
    const doubtful = guesses.findIndex(({ p }) => p < config.cutoff);
    return doubtful < 0 ? guesses : guesses.slice(0, doubtful);
  }

  /** Keeps what the cache has in common with each context, and gives the rest: at least a token, for its logits. */
  private rollBack(contexts: number[][]): number[][] {
    const kept = contexts.map((context, i) => {
      if (context.length === 0) return this.held[i].length;
      let common = 0;
      while (common < context.length - 1 && context[common] === this.held[i][common]) common++;
      return common;
    });
    const counts = this.held.map((ids, i) => ids.splice(kept[i]).length);
    if (counts.some(Boolean)) this.reader.rollback.forget(counts);
    return contexts.map((context, i) => context.slice(kept[i]));
  }
}
