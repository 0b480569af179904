/** Trains and measures one method at a time. */
import { join } from 'node:path';
import { Interactions } from '../../data/interactions/interactions';
import type { HeldOut, Split } from '../../data/interactions/split';
import { messageOf } from '../../data/options';
import { readJson } from '../../data/storage/storage';
import { peakBytes } from '../../kernels/peak-bytes';
import type { TransformerOptions } from '../../models/config';
import { metricsOf, rankTargets } from '../../training/ranking';
import type { Scorer } from '../../training/scorer';
import { BERT4Rec, type BERT4RecFitOptions } from '../recommend/bert4rec';
import { splitFor } from '../recommend/numbering';
import { recommend } from '../recommend/ranker';
import { SASRec } from '../recommend/sasrec';
import { type Contender, type Settings, where } from './options';
import type { Training } from './result';
import type { Ranks } from './verdict';

/** All that is kept of a method. Any two can be paired from their ranks. */
export interface Outcome {
  name: string;
  protocol: string;
  validation: Ranks;
  test: Ranks;
  usersPerSecond: number;
  /** The ids that it lists for each of `Trial.examples`. */
  lists: string[][];
  training?: Training;
}

export class Trial {
  readonly split: Split;
  /** The test cases that the report shows. */
  readonly examples: HeldOut[];

  constructor(
    readonly data: Interactions,
    readonly settings: Settings,
  ) {
    this.split = splitFor(data?.items, data, settings.split);
    const empty = (['validation', 'test'] as const).find((part) => this.split[part].length === 0);
    if (empty) {
      throw new Error(
        `${where}: the split "${this.split.name}" of ${data.label} holds out no ${empty} items, and a comparison needs both validation and test items. Leave-one-out needs users with three items or more.`,
      );
    }
    this.examples = this.split.test.slice(0, 3);
  }

  /** Refuses options and data that no type could train with, and gives the model's options with their defaults. */
  check() {
    return this.withModel({}, async (model) => {
      await model.fit(this.data, { ...this.recipe(), signal: AbortSignal.abort(), progress: false });
      return model.config;
    });
  }

  async rank(name: string, scorer: Scorer): Promise<Outcome> {
    const { k, evalNegatives: negatives, includeSeen, seed } = this.settings;
    const protocol = { k, negatives, includeSeen, seed };
    const ranked = async (cases: HeldOut[]) => {
      const started = performance.now();
      const result = await rankTargets(scorer, cases, protocol);
      return {
        rate: (1000 * cases.length) / (performance.now() - started),
        ranks: Array.from(result.ranks, (rank, i): Ranks[number] => {
          if (cases[i].basket) return [result.hits[i], result.gains[i]];
          return rank <= k ? rank : 0;
        }),
        protocol: metricsOf(result, protocol, this.split.name).protocol,
      };
    };
    const validation = await ranked(this.split.validation);
    const test = await ranked(this.split.test);
    const histories = this.examples.map(({ history }) => this.idsOf(history));
    const lists = await recommend(scorer, this.data.items, histories, { k: 5, includeSeen });
    return {
      name,
      protocol: test.protocol,
      validation: validation.ranks,
      test: test.ranks,
      usersPerSecond: test.rate,
      lists: lists.map((list) => list.map(({ id }) => id)),
    };
  }

  async train(contender: Contender): Promise<Outcome> {
    const { name, attention, folder } = contender;
    const { signal, progress, fit } = this.settings;
    // These come first because they also warm up the code, for which the first type would otherwise be charged.
    const longest = this.split.train.toSorted((a, b) => b.length - a.length).slice(0, fit.batchSize);
    const { bytes } = await this.measureSteps({ attention }, longest, { ...fit, maxSteps: 2 });
    const scaling = await this.scaling(contender);

    const out = this.settings.out && join(this.settings.out, folder);
    const resume = out !== undefined && (await readJson(out, 'config.json')) !== undefined;
    return this.withModel({ attention }, async (model) => {
      const report = await model.fit(this.data, { ...this.recipe(), out, resume, signal, progress });
      if (report.stopped === 'aborted') signal?.throwIfAborted();
      let seconds = 0;
      const curve = report.epochs.map(({ epoch, validation, seconds: more }) => {
        seconds += more;
        return { epoch, seconds, ndcg: Number(validation?.['ndcg@10']) };
      });
      const training = {
        attention,
        parameters: model.parameterCount,
        steps: report.steps,
        seconds,
        peakBytes: bytes,
        bestEpoch: report.bestEpoch ?? curve.length,
        curve,
        scaling,
        ...(out && { folder }),
      };
      return { ...(await this.rank(name, model.scorer)), training };
    });
  }

  private recipe(): BERT4RecFitOptions {
    const { fit, split, includeSeen } = this.settings;
    return { ...fit, split, includeSeen, patience: 0 };
  }

  /** Training histories joined end to end stand in for long ones, so that methods which select see real items. */
  private async scaling({ attention }: Contender): Promise<Training['scaling']> {
    const { lengths, model, signal } = this.settings;
    const most = Math.max(...lengths);
    const items: number[] = [];
    for (let user = 0; items.length <= most; user++)
      for (const item of this.split.train[user % this.split.train.length]) items.push(item);

    const points: Training['scaling'] = [];
    for (const length of lengths) {
      const batchSize = Math.floor(most / length);
      const extra = model === 'SASRec' ? 1 : 0; // the last target
      const sequences = Array.from({ length: batchSize }, (_, i) => items.slice(i * length, (i + 1) * length + extra));
      // With few negatives, the cost of scoring a large catalogue cannot hide that of attention.
      const fit = { batchSize, maxSteps: 4, loss: 'sampled-softmax', negatives: 64 } as const;
      try {
        const { seconds, bytes } = await this.measureSteps({ attention, maxLength: length }, sequences, fit);
        const tokens = batchSize * length;
        points.push({ length, secondsPerToken: seconds / tokens, bytesPerToken: bytes / tokens });
      } catch (error) {
        signal?.throwIfAborted();
        points.push({ length, reason: messageOf(error) });
      }
    }
    return points;
  }

  /** The fastest of a few steps of a new model on one batch, and their peak memory. */
  private async measureSteps(changes: TransformerOptions, sequences: ArrayLike<number>[], fit: BERT4RecFitOptions) {
    const { signal } = this.settings;
    const data = Interactions.fromSequences(sequences.map((sequence) => this.idsOf(sequence)));
    const options = { ...fit, epochs: undefined, split: { type: 'none' }, signal, progress: false } as const;
    let seconds = 0;
    const bytes = await peakBytes(() =>
      this.withModel(changes, async (model) => {
        const { epochs } = await model.fit(data, options);
        seconds = Math.min(...epochs.map((epoch) => epoch.seconds));
      }),
    );
    signal?.throwIfAborted();
    return { seconds, bytes };
  }

  private async withModel<T>(changes: TransformerOptions, use: (model: SASRec | BERT4Rec) => Promise<T>): Promise<T> {
    const { model: kind, transformer, seed } = this.settings;
    const model = new { SASRec, BERT4Rec }[kind]({ ...transformer, ...changes, seed, items: this.data.items });
    try {
      return await use(model);
    } finally {
      model.dispose();
    }
  }

  private idsOf(items: ArrayLike<number>): string[] {
    return Array.from(items, (item) => this.data.items.ids[item]);
  }
}
