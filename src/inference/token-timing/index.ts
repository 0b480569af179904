/**
 * Xiao et al., "TokenTiming: A Dynamic Alignment Method for Universal Speculative Decoding Model Pairs" (2025).
 *
 * A small draft model writes k tokens. Their text is encoded with the target's tokenizer, one pass of the target scores
 * all of the result, and it is accepted up to the first rejection, where the target writes a token of its own. A round
 * costs k steps of the draft and one pass of the target over a few rows, and yields at least one token.
 *
 * The paper's rule of acceptance does not keep the target's distribution, so the default is the official code's, which
 * does (rules.ts). Unlike the code, we work in bytes, roll the draft back to the tokens that still hold, and let it
 * rewrite a token that the target cut short (bridges.ts).
 */
import type { Random } from '../../data/random';
import type { Pace } from '../pace';
import type { Reader, Rollback } from '../policy';
import { distribution, draw, type Sampling } from '../sampler';
import { Drafter } from './drafter';
import type { DraftConfig, DraftReport, Writer } from './options';
import { type Guess, rules } from './rules';

export type Draft = Writer & { config: DraftConfig };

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
  private readonly drafter: Drafter;
  private started = false;

  /** @param randoms Each sequence's stream, for the target's draws. */
  constructor(
    private readonly target: Writer,
    private readonly reader: Reader,
    private readonly draft: Draft,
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
    this.drafter = new Drafter(draft, target, draft.config, prompts, plan);
    const biased = draft.config.rule === 'paper' && plan.temperature > 0;
    this.reports = prompts.map(() => ({ passes: 0, proposed: 0, accepted: 0, biased }));
  }

  /**
   * One round: from one to wanted[i] new tokens for each sequence that has not ended.
   * @param unread The prompts, and later each sequence's last token, or none if it has ended.
   */
  async next(unread: readonly (readonly number[])[], wanted: readonly number[]): Promise<number[][]> {
    const size = this.target.network.body.vocabularySize;
    // The prompt is read alone: the first token is not delayed, and sparse attention sees the prompt that it would have.
    const first = !this.started;
    this.started = true;
    const guesses = first ? unread.map(() => []) : await this.guess(unread, wanted);
    const fed = unread.map((tokens, i) => [...tokens, ...guesses[i].map(({ id }) => id)]);
    const logits = await (first ? this.reader.read(fed, this.plan.pace) : this.rollback.readEach(fed));
    let row = 0;
    const written = unread.map(({ length }, i) => {
      if (length === 0) return [];
      const own = logits.subarray(row * size);
      row += guesses[i].length + 1;
      return this.verify(i, guesses[i], own);
    });
    // The last token written is the next to be read, so the cache keeps only the guesses before it.
    this.rollback.forget(written.map(({ length }, i) => (length > 0 ? guesses[i].length + 1 - length : 0)));
    this.drafter.commit(written);
    return written;
  }

  dispose(): void {
    this.drafter.dispose();
  }

  /** Guesses stop short of the length limit, and of the place where the target would slide. */
  private async guess(unread: readonly (readonly number[])[], wanted: readonly number[]): Promise<Guess[][]> {
    const rooms = unread.map(({ length }, i) =>
      length > 0 ? Math.max(0, Math.min(wanted[i], this.rollback.room(i)) - 1) : 0,
    );
    return (await this.drafter.propose(rooms)).map((guesses) => {
      const stop = guesses.findIndex(({ id }) => this.plan.stopTokens.includes(id));
      return stop < 0 ? guesses : guesses.slice(0, stop + 1);
    });
  }

  /** Sections 4.2.2 and 4.2.3. `logits` has a row for the place of each guess, and one more. */
  private verify(sequence: number, guesses: readonly Guess[], logits: Float32Array): number[] {
    const { network, usableTokens } = this.target;
    const [report, random] = [this.reports[sequence], this.randoms[sequence]];
    const written: number[] = [];
    const q = (row: number) => {
      const own = logits.subarray(row * network.body.vocabularySize).subarray(0, usableTokens);
      return distribution(this.plan.adjust(sequence, own, written), this.plan);
    };
    report.passes++;
    report.proposed += guesses.length;
    for (const [row, guess] of guesses.entries()) {
      const { id, accepted } = rules[this.draft.config.rule](guess, q(row), random);
      written.push(id);
      if (!accepted) return written;
      report.accepted++;
    }
    return [...written, draw(q(guesses.length), random)];
  }
}
