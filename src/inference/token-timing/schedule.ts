/** How far a draft guesses in each round. */
import type { Guess } from './rules';

export interface Schedule {
  /** Whether the draft should write another token after these, in a step that serves so many sequences. */
  goesOn(drafted: readonly Guess[], sequences: number): boolean;
  /** How many of these guesses the target should check. */
  keeps(guesses: readonly Guess[]): number;
  /** Is told the time of each step of a draft model. */
  stepped?(milliseconds: number): void;
}

/** The paper's: up to the first doubtful token. It never looks at the clock. */
export const fixedSchedule = (confidence: number): Schedule => ({
  goesOn: (drafted) => (drafted.at(-1)?.p ?? 1) >= confidence,
  keeps: ({ length }) => length,
});

/** The weight that a running figure keeps at each new sample. */
const memory = 0.97;

/** The time of a pass of the target, as a line through its recent times against their rows. */
class PassCost {
  private readonly sums = { n: 0, x: 0, y: 0, xx: 0, xy: 0 };
  /** Milliseconds for one more row. */
  row = 0;

  get known(): boolean {
    return this.sums.n > 0;
  }

  of(rows: number): number {
    const { n, x, y } = this.sums;
    return (y + this.row * (rows * n - x)) / n;
  }

  add(x: number, milliseconds: number): void {
    // A collection of garbage, or another process, says nothing about the next pass.
    const y = this.known ? Math.min(milliseconds, 2 * this.of(x) + this.of(1) * x * 0.25) : milliseconds;
    const { sums } = this;
    for (const [key, value] of Object.entries({ n: 1, x, y, xx: x * x, xy: x * y }))
      sums[key as keyof typeof sums] = memory * sums[key as keyof typeof sums] + value;
    // Until the rows have varied, one is taken to cost a twentieth of a pass over one.
    const [doubt, usual] = [16, sums.y / (19 * sums.n + sums.x)];
    const slope = (sums.xy - (sums.x * sums.y) / sums.n + doubt * usual) / (sums.xx - sums.x ** 2 / sums.n + doubt);
    this.row = Math.min(Math.max(slope, usual / 2), sums.y / sums.x);
  }
}

const bandEdges = [0.2, 0.35, 0.5, 0.65, 0.8, 0.92, Infinity];

/** How often guesses turn out right, by the chance that the draft gave them. */
class Calibration {
  /** `share` is how common such guesses are, up to a factor. */
  readonly bands = bandEdges.map((edge) => ({ typical: Math.min(edge - 0.07, 0.96), share: 0.5, seen: 0, right: 0 }));
  private readonly all = { expected: 0, right: 0 };

  /** With few guesses like it, that is the draft's own figure, scaled by how far all its figures have held. */
  rateOf(chance: number): number {
    const { seen, right } = this.bandOf(chance);
    const prior = Math.min(0.98, (chance * (this.all.right + 1)) / (this.all.expected + 1));
    return (right + 4 * prior) / (seen + 4);
  }

  add(chance: number, isRight: boolean): void {
    const { all, bands } = this;
    for (const band of bands) for (const key of ['share', 'seen', 'right'] as const) band[key] *= memory;
    const band = this.bandOf(chance);
    band.share++;
    band.seen++;
    band.right += Number(isRight);
    all.expected = memory * all.expected + chance;
    all.right = memory * all.right + Number(isRight);
  }

  private bandOf(chance: number) {
    return this.bands[bandEdges.findIndex((edge) => !(chance >= edge))];
  }
}

/** The share of the time that goes on trying a draft that has not been paying. */
const trialShare = 0.02;

/** What one round did. `guesses` include those that the target did not check. */
export interface Round {
  guesses: readonly (readonly Guess[])[];
  written: readonly (readonly number[])[];
  rows: number;
  milliseconds: { draft: number; pass: number };
}

/**
 * Guesses for as long as that is expected to save time. A guess is worth the present time per token, times the chance
 * that it and all before it are right. It costs a step of the draft and a row of the target's pass. All are measured.
 */
export class AdaptiveSchedule implements Schedule {
  private readonly cost = new PassCost();
  private readonly calibration = new Calibration();
  private readonly recent = { milliseconds: 0, tokens: 0 };
  /** Milliseconds per token. */
  private value = 0;
  private draftStep = 0;
  /** What may be spent on a trial. */
  private credit = 0;
  /** The draft's steps in this round. */
  private steps = 0;
  /** Between two vocabularies a guess may take several steps. */
  private readonly work = { steps: 1, guesses: 1 };

  /** @param trims False if guesses were sampled: to drop one after seeing it would change its distribution. */
  constructor(private readonly trims: boolean) {}

  /** The time of a plain step, once there has been one. */
  stepFor(sequences: number): number | undefined {
    return this.cost.known ? this.cost.of(sequences) : undefined;
  }

  goesOn(drafted: readonly Guess[], sequences: number): boolean {
    const price = (this.draftStep * this.work.steps) / this.work.guesses;
    if (drafted.length === 0 && this.credit > price) return true;
    const { calibration, value, cost } = this;
    const reach = drafted.reduce((all, { p }) => all * calibration.rateOf(p), 1);
    let [gain, shares] = [0, 0];
    for (const { typical, share } of calibration.bands) {
      const net = reach * calibration.rateOf(typical) * value - cost.row;
      gain += share * (this.trims ? Math.max(0, net) : net);
      shares += share;
    }
    return gain / shares > price / sequences;
  }

  keeps(guesses: readonly Guess[]): number {
    let reach = 1;
    const first = guesses.findIndex(({ p }) => {
      reach *= this.calibration.rateOf(p);
      return reach * this.value <= this.cost.row;
    });
    return first < 0 || !this.trims ? guesses.length : first;
  }

  stepped(milliseconds: number): void {
    this.steps++;
    // The first steps run code that is not yet compiled, so the figure falls faster than it rises.
    const known = this.draftStep || milliseconds;
    this.draftStep = known + (milliseconds < known ? 0.5 : 0.1) * (Math.min(milliseconds, 2 * known) - known);
  }

  learn({ guesses, written, rows, milliseconds: { draft, pass } }: Round): void {
    const { cost, recent, work } = this;
    cost.add(rows, pass);
    // The target's own token also judges the first guess that it was not given, for free.
    for (const [i, ids] of written.entries())
      for (const [j, { id, p }] of guesses[i].slice(0, ids.length).entries()) this.calibration.add(p, id === ids[j]);
    const sequences = written.filter(({ length }) => length > 0).length;
    const step = cost.of(sequences);
    recent.milliseconds = memory * recent.milliseconds + cost.of(rows) + Math.min(draft, step);
    recent.tokens = memory * recent.tokens + written.flat().length;
    this.value = Math.min(recent.milliseconds / recent.tokens, step / sequences);
    if (this.steps > 0) {
      work.steps = memory * work.steps + this.steps;
      work.guesses = memory * work.guesses + Math.max(1, ...guesses.map(({ length }) => length));
      this.credit = -Math.min(draft + cost.of(rows) - step, step);
    }
    this.credit += trialShare * step;
    this.steps = 0;
  }
}
