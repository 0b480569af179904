/** Exact attention on either side, for any workload that compares with it. */
import * as tf from '@tensorflow/tfjs';
import { attention } from 'longspan';
import { awaitRuns, type Repeats, randomTensor } from './measure';
import type { NodeContender, PeerContender } from './workload';

export interface AttentionCase extends Repeats {
  shape: [batch: number, heads: number, length: number, headDim: number];
  causal: boolean;
  /** Whether a run also takes the gradients of the queries, keys and values. */
  backward: boolean;
}

type Attend = (q: tf.Tensor, k: tf.Tensor, v: tf.Tensor) => tf.Tensor;

/** Any function of queries, keys and values, on random inputs. */
export function attentionContender(name: string, settings: AttentionCase, attend: Attend): NodeContender {
  return {
    name,
    async measure() {
      const [q, k, v] = [1, 2, 3].map((seed) => randomTensor(settings.shape, seed));
      const upstream = settings.backward ? randomTensor(settings.shape, 4) : undefined;
      const step = () => (upstream ? tf.grads(attend)([q, k, v], upstream) : attend(q, k, v));
      return { seconds: await awaitRuns(step, settings) };
    },
  };
}

export function fusedAttention(name: string, settings: AttentionCase): NodeContender {
  return attentionContender(name, settings, (q, k, v) => attention(q, k, v, { causal: settings.causal }));
}

export function peerAttention(name: string, settings: AttentionCase): PeerContender {
  const { shape, causal, backward, warmUp, runs } = settings;
  const parameters = () => ({ shape, causal, backward, warm_up: warmUp, runs });
  return { name, script: 'attention', parameters };
}
