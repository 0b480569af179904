/** What `train` and `evaluate` need to know about each kind of job. */
import { type AnyModel, backendInfo } from '../../index';
import type { FitReport, Metrics } from '../../training/options';
import { formatMetrics } from '../../training/progress';
import type { RunRecord } from '../record';
import type { Options } from '../settings';

export type Scores = Partial<Record<'test' | 'network' | 'cold' | 'counts' | 'popularity' | 'personal', Metrics>>;

export interface Task<Model extends AnyModel = AnyModel> {
  /** The kinds that it trains, the default first. */
  kinds: readonly Model['kind'][];
  /** The default of `--tokenizer`. */
  tokenizer?: string;
  /** The options of its constructors beyond the transformer's. */
  modelKeys: readonly string[];
  /** The options of its `fit` beyond those that all models have. */
  fitKeys: readonly string[];
  /** Reads `run.file`. A text file is divided only if `isTraining` says so of its fingerprint. */
  read(run: RunRecord, isTraining: (fingerprint: string) => boolean): Promise<Job<Model>>;
}

/** A task with its data. */
export interface Job<Model extends AnyModel = AnyModel> {
  /** Names the data. */
  label: string;
  size: string;
  /** Lines that say how the file was understood. */
  reading?: string[];
  fingerprint: string;
  create(kind: Model['kind'], options: Options): Promise<Model>;
  /** Gives a model that is to be fine-tuned a head for this data, if it needs one. It takes over `base`. */
  adapt?(base: AnyModel, options: Options): AnyModel;
  /** Refuses test data that could not be scored before it spends time on training. */
  fit(model: Model, options: Options): Promise<FitReport>;
  /** @param split Replaces the split that a recommender was trained with. */
  test(model: Model, split?: unknown): Promise<Scores>;
}

export function describeBackend(): string {
  const { backend, instructionSet, threads } = backendInfo();
  return threads ? `${backend} (${instructionSet}, ${threads} thread${threads === 1 ? '' : 's'})` : backend;
}

export const scoreLines = (model: AnyModel, { label }: Job, seed: number, scores: Scores) => [
  `${model.kind} on ${label}, seed ${seed}, backend ${describeBackend()}`,
  ...Object.entries(scores).map(([name, metrics]) => `${name.padEnd(10)}  ${formatMetrics(metrics)}`),
];
