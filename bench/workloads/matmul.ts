import * as tf from '@tensorflow/tfjs';
import { awaitRuns, median, randomTensor } from '../measure';
import type { Workload } from '../workload';

export const matmul: Workload = (quick) => {
  const [size, warmUp, runs] = [quick ? 128 : 2048, 2, 11];
  const measure = async () => {
    const [a, b] = [1, 2].map((seed) => randomTensor([size, size], seed));
    const seconds = await awaitRuns(() => tf.matMul(a, b), { warmUp, runs });
    return { seconds, notes: { 'GFLOP/s': (2 * size ** 3) / median(seconds) / 1e9 } };
  };
  return [
    {
      title: `\`tf.matMul\`, ${size} square`,
      baselines: ['PyTorch'],
      contenders: [
        { name: 'longspan', measure },
        { name: 'PyTorch', script: 'matmul', hasForms: true, parameters: () => ({ size, warm_up: warmUp, runs }) },
      ],
    },
  ];
};
