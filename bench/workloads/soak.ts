import * as tf from '@tensorflow/tfjs';
import { SASRec, syntheticInteractions } from 'longspan';
import { Laps, median, megabytes } from '../measure';
import type { Workload } from '../workload';

export const soak: Workload = (quick) => {
  const steps = quick ? 40 : 2000;
  // The first tenth is left to the compiler and the buffer pool. Medians smooth over garbage collections.
  const early = (values: number[]) => median(values.slice(steps / 10, steps / 5));
  const late = (values: number[]) => median(values.slice(-steps / 10));

  const measure = async () => {
    const data = syntheticInteractions(quick ? { users: 50 } : {});
    const model = new SASRec({ items: data.items, dropout: 0.1 });
    const [tensors, resident]: number[][] = [[], []];
    const laps = new Laps();
    const onStep = () => {
      laps.mark();
      tensors.push(tf.memory().numTensors);
      resident.push(process.memoryUsage.rss());
    };
    // Histories differ in length and are shuffled anew each epoch, so the sizes of buffers keep changing.
    await model.fit(data, { maxSteps: steps, batchSize: 32, patience: 0, progress: false, onStep });
    const notes = {
      'Tensors early': early(tensors),
      'Tensors late': late(tensors),
      'Resident MB early': megabytes(early(resident)),
      'Resident MB late': megabytes(late(resident)),
    };
    return { seconds: laps.seconds.slice(steps / 10), notes };
  };
  return [{ title: `${steps} SASRec training steps on a synthetic log`, contenders: [{ name: 'longspan', measure }] }];
};
