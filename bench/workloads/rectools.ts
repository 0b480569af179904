/** Quality against training time, beside RecTools, which gets five times as long. It needs a Python of its own. */
import { join } from 'node:path';
import { HSTU, loadInteractions, SASRec, type SASRecOptions } from 'longspan';
import type { NodeContender, Workload } from '../workload';

/** `LONGSPAN_RECTOOLS_SECONDS` is the peer's time. Without it there is nothing to run. */
export const rectools: Workload = () => {
  const seconds = Number(process.env.LONGSPAN_RECTOOLS_SECONDS);
  if (!(seconds > 0)) return [];
  const path = join(process.env.LONGSPAN_DATA ?? '.', 'ml-1m', 'half-with-times.csv.gz');
  const ours = (name: string, create: (options: SASRecOptions) => SASRec | HSTU): NodeContender => ({
    name,
    async measure() {
      const data = await loadInteractions(path);
      const [model, started] = [create({ items: data.items }), performance.now()];
      // The last validation and the blend come on top of `maxSeconds`.
      const { epochs } = await model.fit(data, { maxSeconds: (0.9 * seconds) / 5, progress: false });
      const spent = (performance.now() - started) / 1000;
      const score = async (blend: boolean) => (await model.evaluate(data, { blend }))['ndcg@10'].toFixed(4);
      const notes = { 'NDCG@10': await score(true), 'Network alone': await score(false), Epochs: epochs.length };
      return { seconds: [spent], notes };
    },
  });
  return [
    {
      title: 'half of ML-1M with its times: training time, and test NDCG@10 with the time of the target given',
      contenders: [
        ours('SASRec, auto', (options) => new SASRec({ ...options, preset: 'auto' })),
        ours('SASRec, auto, no times', (options) => new SASRec({ ...options, preset: 'auto', time: false })),
        ours('HSTU', (options) => new HSTU(options)),
        ...['HSTU', 'SASRec'].map((name) => ({
          name: `RecTools' ${name}`,
          script: 'rectools_models',
          parameters: () => ({ name, path, seconds }),
        })),
      ],
    },
  ];
};
