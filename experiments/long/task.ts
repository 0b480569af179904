/** What a task of the long-sequence suite provides. */
import type { AttentionChoice, CompressionChoice } from '../../src';

/** Settings are chosen on 'validation'. */
export type Part = 'validation' | 'test';

export interface Row {
  attention: AttentionChoice;
  compression?: CompressionChoice;
  /** The attention of the first stage, whose weights the later ones take over. Default: the same. */
  start?: AttentionChoice;
}

/** One model on its way through the stages. */
export interface Learner {
  /** Trains for this long, with a schedule that ends then, and gives the number of steps. */
  train(stage: number, maxSeconds: number): Promise<number>;
  quality(part: Part): Promise<number>;
  /** Prepares the input that is timed, and returns what runs the whole model on it. */
  inference(): () => Promise<unknown>;
  dispose(): void;
}

export interface Task {
  title: string;
  metric: string;
  lowerIsBetter?: boolean;
  /** The time that every row trains for, on two idle cores. */
  seconds: number;
  /** Each stage's share of that time. */
  stages: number[];
  /** Among them 'dense', and 'window', whose inference costs about what the methods' does. */
  rows: Record<string, Row>;
  /** Reads the data, and returns what makes a new model. */
  prepare(): Promise<(row: Row, seed: number) => Learner>;
}

export const window = (size: number) => ({ type: 'dense', window: size }) as const;
