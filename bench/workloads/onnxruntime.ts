/** Forward attention beside onnxruntime's fused operator, which is installed by hand: see docs/benchmarks.md. */
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import * as tf from '@tensorflow/tfjs';
import { attention, backendInfo } from 'longspan';
import { type AttentionCase, fusedAttention } from '../dense-attention';
import { awaitCalls, randomTensor } from '../measure';
import { python } from '../pytorch';
import type { NodeContender, Workload } from '../workload';

interface Runtime {
  env: { versions: { node: string } };
  Tensor: new (type: 'float32', values: Float32Array, shape: number[]) => object;
  InferenceSession: {
    create(
      graph: Uint8Array,
      options: object,
    ): Promise<{ run(feeds: object): Promise<{ out: { data: Float32Array } }> }>;
  };
}

function peer(settings: AttentionCase): NodeContender {
  const { shape, causal } = settings;
  const [batch, heads, length, dim] = shape;
  return {
    name: 'onnxruntime',
    async measure() {
      const runtime: Runtime = require('onnxruntime-node');
      const script = join(__dirname, '..', 'peer', 'onnx_attention.py');
      const graph = execFileSync(python, [script, ...[...shape, Number(causal)].map(String)]);
      const session = await runtime.InferenceSession.create(graph, { intraOpNumThreads: backendInfo().threads });
      const [q, k, v] = [1, 2, 3].map((seed) => randomTensor(shape, seed));
      const merged = (x: tf.Tensor) => tf.reshape(tf.transpose(x, [0, 2, 1, 3]), [batch, length, heads * dim]);
      const feed = (x: tf.Tensor) => new runtime.Tensor('float32', x.dataSync<'float32'>(), x.shape);
      const feeds = { q: feed(merged(q)), k: feed(merged(k)), v: feed(merged(v)) };
      const seconds = await awaitCalls(() => session.run(feeds), settings);
      const [theirs, ours] = [(await session.run(feeds)).out.data, merged(attention(q, k, v, { causal })).dataSync()];
      const difference = theirs.reduce((most, value, i) => Math.max(most, Math.abs(value - ours[i])), 0);
      return { seconds, notes: { Version: runtime.env.versions.node, 'Largest difference': difference } };
    },
  };
}

export const onnxruntime: Workload = (quick) =>
  [true, false].map((causal) => {
    const shape: AttentionCase['shape'] = quick ? [1, 2, 300, 16] : [1, 8, 4096, 64];
    const settings = { shape, causal, backward: false, warmUp: 2, runs: 9 };
    return {
      title: `${causal ? 'causal' : 'bidirectional'}, [${shape.join(', ')}], forward`,
      baselines: ['onnxruntime'],
      contenders: [fusedAttention('longspan', settings), peer(settings)],
    };
  });
