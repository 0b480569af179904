/** SADA's two evaluations. Each rank scores its own share of the data. */
import { Pace } from '../../../inference/pace';
import { type Reading, scoreReading } from '../../../inference/sada';
import type { Adapters } from '../../../layers/sada/adapters';
import type { CausalNetwork } from '../../../models/language';
import { type ContextExample, scoredTargets, taskViews } from '../../../training/objectives/sada';
import { type Corpus, scoreRows, type TokenMetrics } from '../../../training/objectives/tokens';
import { gatherValues, ownRange } from '../../../training/ranks/world';
import type { SADAMetrics } from './data';

const batchSize = 16;

function metricsOf(protocol: string, parts: readonly { loss: number; correct: number; count: number }[]): TokenMetrics {
  const total = (key: 'loss' | 'correct' | 'count') => parts.reduce((sum, part) => sum + part[key], 0);
  const targets = total('count');
  const loss = total('loss') / targets;
  return { protocol, loss, perplexity: Math.exp(loss), accuracy: total('correct') / targets, targets };
}

/** @param open Is given a batch's size, and the most tokens that one of its sequences has. */
export async function scoreText(
  network: CausalNetwork,
  corpus: Corpus,
  protocol: string,
  open: (batch: number, longest: number) => Reading,
  pace = new Pace(),
): Promise<SADAMetrics> {
  const own = [];
  const [first, end] = ownRange(corpus.size);
  let [read, total] = [0, 0];
  for (let i = first; i < end; i++) total += corpus.example(i).input.length;
  for (let start = first; start < end; start += batchSize) {
    const examples = Array.from({ length: Math.min(batchSize, end - start) }, (_, i) => corpus.example(start + i));
    const reading = open(examples.length, Math.max(...examples.map(({ input }) => input.length)));
    const size = examples.reduce((sum, { input }) => sum + input.length, 0);
    own.push(await scoreReading(network, reading, examples, pace.part(read, read + size, total)));
    read += size;
  }
  const parts = gatherValues(`evaluating on data ${corpus.fingerprint}`, own).flat();
  return { ...metricsOf(protocol, parts), stateBytes: parts.reduce((most, { bytes }) => Math.max(most, bytes), 0) };
}

export async function scoreTask(
  network: CausalNetwork,
  adapters: Adapters,
  examples: readonly ContextExample[],
): Promise<TokenMetrics> {
  const own = [];
  const [first, end] = ownRange(examples.length);
  for (let start = first; start < end; start += batchSize) {
    const batch = examples.slice(start, Math.min(start + batchSize, end));
    const targets = scoredTargets(batch);
    const predict = () => network.predict(taskViews(network, adapters, batch).student.hidden);
    own.push({ ...(await scoreRows(predict, targets)), count: targets.length });
  }
  const parts = gatherValues(`evaluating on ${examples.length} examples`, own).flat();
  return metricsOf('next token, targets only, after the prompt and the absorbed context', parts);
}
