/**
 * Xiao et al., "TokenTiming: A Dynamic Alignment Method for Universal Speculative Decoding Model Pairs" (2025).
 *
 * A small draft model writes k tokens. Their text is encoded with the target's tokenizer, one pass of the target scores
 * all of the result, and it is accepted up to the first rejection, where the target writes a token of its own. A round
 * costs k steps of the draft and one pass of the target over a few rows, and yields at least one token.
 *
 * The paper's rule of acceptance does not keep the target's distribution, so the default is the official code's, which
 * does (rules.ts). Unlike the code, we work in bytes, roll the draft back to the tokens that still hold, and let it
 * rewrite a token that the target cut short (bridges.ts). By name, the draft's continuations vote on whole tokens of the
 * target's (vote.ts), and k follows acceptance and measured cost (schedule.ts). Copying can replace the model (copier.ts).
 */
import type { Random } from '../../data/random';
import type { Pace } from '../pace';
import type { Reader, Rollback } from '../policy';
import { type Sampling, sample } from '../sampler';
import { haveOneVocabulary } from './bridges';
import { copier } from './copier';
import { Drafter } from './drafter';
import { type DraftChoices, type DraftConfig, type DraftReport, resolveDraft, type Writer } from './options';
import { type Guess, type Guesser, rules } from './rules';
import { AdaptiveSchedule, fixedSchedule } from './schedule';

export interface Draft {
  /** Without one, guesses are copied from the text so far. */
  model?: Writer;
  choices: DraftChoices;
  /** Whether the caller gave the seed. */
  seeded: boolean;
}

/** A draft model is left out if reading the prompt would take it more than this share of the whole generation's time. */
const mostForPrompt = 0.08;

interface Plan extends Sampling {
  seed: number;
  maxTokens: number;
  stopTokens: readonly number[];
  pace: Pace;
  /** Applies the repetition penalty to a row of logits, given the tokens written before it in this round. */
  adjust(sequence: number, logits: Float32Array, written: readonly number[]): Float32Array;
}

/** Decoding of a batch with a draft. It borrows the target's reader. */
export class Speculation {
  readonly reports: DraftReport[];
  private readonly rollback: Rollback;
  private readonly config: DraftConfig;
  private readonly guesser: Guesser;
  private readonly adaptive?: AdaptiveSchedule;
  /** The milliseconds that the target took for the prompts. */
  private promptTime?: number;

  /** @param randoms Each sequence's stream, for the target's draws. */
  constructor(
    private readonly target: Writer,
    private readonly reader: Reader,
    { model, choices, seeded }: Draft,
    prompts: readonly (readonly number[])[],
    private readonly plan: Plan,
    private readonly randoms: readonly Random[],
  ) {
    if (!reader.rollback) {
      throw new Error(
        'generate: a "context" drops or moves what it has read, so it cannot take back the guesses of a "draft". Give only one.',
      );
    }
    this.rollback = reader.rollback;
    const oneVocabulary = Boolean(model && haveOneVocabulary(model, target));
    const config = resolveDraft(choices, { temperature: plan.temperature, seeded, oneVocabulary });
    this.config = config;
    this.adaptive = config.adaptive ? new AdaptiveSchedule(!config.samples) : undefined;
    const schedule = this.adaptive ?? fixedSchedule(config.confidence);
    this.guesser = model
      ? new Drafter(model, target, config, schedule, prompts, plan)
      : copier(prompts.length, config.tokens, schedule);
    this.guesser.commit(prompts);
    const biased = config.rule === 'paper' && config.samples;
    this.reports = prompts.map(() => ({ passes: 0, proposed: 0, accepted: 0, biased }));
  }

  /**
   * One round: from one to wanted[i] new tokens for each sequence that has not ended.
   * @param unread The prompts, and later each sequence's last token, or none if it has ended.
   */
  async next(unread: readonly (readonly number[])[], wanted: readonly number[]): Promise<number[][]> {
    const size = this.target.network.body.vocabularySize;
    // The prompt is read alone: the first token is not delayed, and sparse attention sees the prompt that it would have.
    const first = this.promptTime === undefined;
    const started = performance.now();
    const guesses = first ? unread.map(() => []) : await this.guess(unread, wanted);
    const checked = guesses.map((all) => all.slice(0, this.adaptive?.keeps(all)));
    const fed = unread.map((tokens, i) => [...tokens, ...checked[i].map(({ id }) => id)]);
    const drafted = performance.now();
    const logits = await (first ? this.reader.read(fed, this.plan.pace) : this.rollback.readEach(fed));
    let row = 0;
    const written = unread.map(({ length }, i) => {
      if (length === 0) return [];
      const own = logits.subarray(row * size);
      row += checked[i].length + 1;
      return this.verify(i, checked[i], own);
    });
    // The last token written is the next to be read, so the cache keeps only the guesses before it.
    const rejected = written.map(({ length }, i) => (length > 0 ? checked[i].length + 1 - length : 0));
    // The first call takes nothing back, but refuses a cache that cannot.
    if (first || rejected.some(Boolean)) this.rollback.forget(rejected);
    this.guesser.commit(written);
    const milliseconds = { draft: drafted - started, pass: performance.now() - drafted };
    this.promptTime ??= milliseconds.pass;
    if (first) await this.guesser.check?.();
    else this.adaptive?.learn({ guesses, written, rows: row, milliseconds });
    return written;
  }

  dispose(): void {
    this.guesser.dispose?.();
  }

  /** An adaptive draft waits for a plain step to be timed, and for ever if the prompt is too long for its size. */
  private mayGuess(sequences: number): boolean {
    if (!this.adaptive) return true;
    const [step, prompt = 0] = [this.adaptive.stepFor(sequences), this.promptTime];
    return step !== undefined && this.guesser.size * prompt <= mostForPrompt * (prompt + step * this.plan.maxTokens);
  }

  /** Guesses stop short of the length limit, and of the place where the target would slide. */
  private async guess(unread: readonly (readonly number[])[], wanted: readonly number[]): Promise<Guess[][]> {
    if (!this.mayGuess(unread.filter(({ length }) => length > 0).length)) return unread.map(() => []);
    const rooms = unread.map(({ length }, i) =>
      length > 0 ? Math.max(0, Math.min(wanted[i], this.rollback.room(i)) - 1) : 0,
    );
    return (await this.guesser.propose(rooms, this.plan.pace.silent())).map((guesses) => {
      const stop = guesses.findIndex(({ id }) => this.plan.stopTokens.includes(id));
      return stop < 0 ? guesses : guesses.slice(0, stop + 1);
    });
  }

  /** Sections 4.2.2 and 4.2.3. `logits` has a row for the place of each guess, and one more. */
  private verify(sequence: number, guesses: readonly Guess[], logits: Float32Array): number[] {
    const { network, usableTokens } = this.target;
    const [report, random] = [this.reports[sequence], this.randoms[sequence]];
    const written: number[] = [];
    const logitsAt = (row: number) => {
      const own = logits.subarray(row * network.body.vocabularySize).subarray(0, usableTokens);
      return this.plan.adjust(sequence, own, written);
    };
    report.passes++;
    report.proposed += guesses.length;
    for (const [row, guess] of guesses.entries()) {
      const { id, accepted } = rules[this.config.rule](guess, logitsAt(row), this.plan, random);
      written.push(id);
      if (!accepted) return written;
      report.accepted++;
    }
    return [...written, sample(logitsAt(guesses.length), this.plan, random)];
  }
}
