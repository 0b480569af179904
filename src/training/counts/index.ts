/** Counts with their settings: alone as a recommender, or added to a network's scores. */
import type { Split } from '../../data/interactions/split';
import type { HostTensors } from '../../data/storage/safetensors';
import * as v from '../../data/valibot';
import type { RankingProtocol } from '../ranking';
import type { Scorer } from '../scorer';
import {
  areLong,
  type CountSettings,
  countEntries,
  Evidence,
  pairsOf,
  type Terms,
  terms,
  usualCounting,
} from './evidence';
import { someOf, tuneMixture } from './mixture';
import { type Pairs, pairTables, readPairs } from './pairs';

type Protocol = Pick<RankingProtocol, 'includeSeen' | 'detailsOf'>;

/** Tuning scores every item for each case. With fewer cases than these allow, it follows their noise. */
const [mostScores, leastCases] = [3e8, 2000];
/** On a validation part that has fewer than this, the usual weights are the better guess. */
const leastToTune = 50;

export class Counts {
  private readonly evidence: Evidence;

  constructor(
    pairs: Pairs | Evidence,
    readonly settings: CountSettings,
  ) {
    this.evidence = pairs instanceof Evidence ? pairs : new Evidence(pairs, settings.smoothing);
  }

  /** Counts the training part. The settings that are not `given` are chosen on the validation part, if there is one. */
  static async alone(itemCount: number, split: Split, given: Partial<CountSettings>, protocol: Protocol) {
    const usual = { ...usualCounting(itemCount, split.train), recent: 0.8, older: 0.2, popularity: 0, own: 0 };
    const settings = { ...usual, ...given };
    const pairs = pairsOf(itemCount, split.train, settings);
    if (split.validation.length === 0) return new Counts(pairs, settings);
    const free = (['older', 'popularity'] as const).filter((term) => given[term] === undefined);
    return new Counts(pairs, settings).tuned(free, split, protocol);
  }

  /** The counts that add most to a network's scores. Without a validation part, `earlier` settings are counted anew. */
  static async beside(network: Scorer, split: Split, protocol: Protocol, earlier?: CountSettings) {
    const { itemCount } = network;
    if (split.validation.length === 0) return earlier && new Counts(pairsOf(itemCount, split.train, earlier), earlier);
    const own = protocol.includeSeen ? 0.5 : 0;
    const counting = usualCounting(itemCount, split.train);
    // Strong smoothing shrinks the evidence, which then needs more weight.
    const recent = Math.min(5, Math.max(0.5, 5 * Math.sqrt(counting.smoothing / itemCount)));
    // The ends of long histories are too few of the events to show a trend.
    const trend = !areLong(split.train) && { trend: 1 };
    const settings = { ...counting, recent, older: recent / 5, popularity: 0, own, ...trend };
    const free = terms.filter((term) => term in settings && (term !== 'own' || protocol.includeSeen));
    const start = new Counts(pairsOf(itemCount, split.train, settings), settings);
    return start.tuned(free, split, protocol, network);
  }

  /** Undefined if they are damaged. */
  static read(settings: unknown, tables: HostTensors | undefined, itemCount: number): Counts | undefined {
    const [parsed, pairs] = [v.safeParse(v.object(countEntries), settings), readPairs(tables, itemCount)];
    return parsed.success && pairs && (pairs.ends || !parsed.output.trend)
      ? new Counts(pairs, parsed.output)
      : undefined;
  }

  get totals(): Float32Array {
    return this.evidence.pairs.totals;
  }

  tables(): HostTensors {
    return pairTables(this.evidence.pairs);
  }

  scorer(base?: Scorer, weights: Partial<Terms> = this.settings): Scorer {
    return this.evidence.scorer(weights, base);
  }

  private async tuned(free: readonly (keyof Terms)[], { validation }: Split, protocol: Protocol, base?: Scorer) {
    if (free.length === 0 || validation.length < leastToTune) return this;
    const cases = someOf(validation, Math.max(leastCases, Math.floor(mostScores / this.totals.length)));
    const fixed = this.scorer(base, { ...this.settings, ...Object.fromEntries(free.map((term) => [term, 0])) });
    const parts = [fixed, ...free.map((term) => this.scorer(undefined, { [term]: 1 }))];
    const weights = await tuneMixture(parts, [1, ...free.map((term) => this.settings[term] ?? 0)], cases, protocol);
    const chosen = Object.fromEntries(
      free.map((term, i) => [term, Number(Number(weights[i + 1].toFixed(9)).toPrecision(3))]),
    );
    return new Counts(this.evidence, { ...this.settings, ...chosen });
  }
}
