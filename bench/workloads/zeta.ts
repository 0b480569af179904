import * as tf from '@tensorflow/tfjs';
import { type AttentionConfig, createAttention } from 'longspan';
import { fusedAttention } from '../dense-attention';
import { type Repeats, randomTensor, timeRuns } from '../measure';
import type { Comparison, NodeContender, Workload } from '../workload';

const dim = 64;
const fused = 'fused dense, without projections';

interface Case extends Repeats {
  length: number;
  backward: boolean;
}

/** A whole layer: projections, codes, sorting, search, the mean token and attention are all inside the timing. */
function layerContender(name: string, config: AttentionConfig, { length, backward, ...repeats }: Case): NodeContender {
  return {
    name,
    async measure() {
      const layer = createAttention({ ...config, dim, heads: 1, causal: true, seed: 1 });
      const x = tf.variable(randomTensor([1, length, dim], 1));
      const forward = () => layer.apply(x) as tf.Tensor;
      tf.dispose(forward());
      const upstream = backward ? randomTensor(x.shape, 2) : undefined;
      const step = () =>
        upstream ? tf.variableGrads(() => tf.sum<tf.Scalar>(tf.mul(forward(), upstream))) : forward();
      return { seconds: timeRuns(step, repeats) };
    },
  };
}

function compare(settings: Case, others: NodeContender[], baselines: string[]): Comparison {
  const { length, backward } = settings;
  return {
    title: `causal, one head of ${dim}, length ${length}, ${backward ? 'forward and backward' : 'forward'}`,
    baselines,
    contenders: [layerContender('ZETA layer', { type: 'zeta' }, settings), ...others],
  };
}

/** ZETA's whole layer against the dense kernel alone, which can only favour dense. */
export const zeta: Workload = (quick) =>
  [false, true].map((backward) => {
    const settings = { length: quick ? 256 : 65536, backward, warmUp: 1, runs: 3 };
    const paper = { type: 'zeta', preset: 'paper', chunkSize: settings.length / 16 } as const;
    const others = [
      layerContender("ZETA layer, the paper's rule in 16 chunks", paper, settings),
      fusedAttention(fused, { ...settings, shape: [1, 1, settings.length, dim], causal: true }),
    ];
    return compare(settings, others, [fused]);
  });

/** Layer against layer at each length, to find where ZETA overtakes dense attention. */
export const zetaCrossover: Workload = (quick) =>
  [false, true].flatMap((backward) =>
    (quick ? [64] : [256, 512, 1024, 2048, 4096, 8192]).map((length) => {
      const settings = { length, backward, warmUp: quick ? 1 : 20, runs: quick ? 1 : 15 };
      return compare(settings, [layerContender('dense layer', { type: 'dense' }, settings)], ['dense layer']);
    }),
  );
