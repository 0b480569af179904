/** What the page and its worker say to each other. */
import type { AttentionName, BackendName, RankingMetrics, Recommendation, StepReport } from 'longspan';

export interface Settings {
  attention: AttentionName;
  backend: BackendName;
  size: 'small' | 'standard';
  epochs: number;
  includeSeen: boolean;
}

export type Request =
  | { type: 'load'; file?: File }
  | { type: 'train'; settings: Settings }
  | { type: 'stop' }
  | { type: 'recommend'; user: string };

/** Every request but `stop` and `recommend` ends with `idle`. */
export type Reply =
  | { type: 'ready'; attention: string[] }
  | { type: 'loaded'; label: string; users: number; items: number; size: number; notes: string[] }
  | { type: 'started'; backend: string }
  | { type: 'step'; report: StepReport }
  | { type: 'evaluating' }
  | { type: 'trained'; summary: string; model: RankingMetrics; popularity: RankingMetrics; users: string[] }
  | { type: 'recommended'; user: string; history: string[]; items: Recommendation[] }
  | { type: 'failed'; message: string }
  | { type: 'idle' };
