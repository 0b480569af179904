/** One rank of the `ranks` workload. Rank 0 prints the measurement. */
import { backendInfo, rankInfo, SASRec, useBackend } from 'longspan';
import { median } from './measure';
import type { Measurement } from './workload';
import { config, logFor, recipe } from './workloads/sasrec';

async function main(quick: boolean): Promise<void> {
  await useBackend('native');
  const data = await logFor(quick).load();
  const sent: number[] = [];
  const model = new SASRec({ ...config, items: data.items });
  const options = { ...recipe, ...(quick && { batchSize: 32 }), progress: false };
  await model.fit(data, { ...options, maxSteps: 2, split: { type: 'none' } });
  const onStep = () => sent.push(rankInfo().bytes);
  const { epochs, steps } = await model.fit(data, { ...options, epochs: quick ? 1 : 2, onStep });
  const notes = {
    Threads: backendInfo().threads ?? 1,
    'Steps in an epoch': steps / epochs.length,
    Parameters: model.parameterCount,
    'Bytes from a rank in a step': median(sent.slice(1).map((bytes, i) => bytes - sent[i])),
  };
  const measurement: Measurement = { seconds: epochs.map(({ seconds }) => seconds), notes };
  if (rankInfo().rank === 0) console.log(JSON.stringify(measurement));
}

main(process.argv.includes('--quick'));
