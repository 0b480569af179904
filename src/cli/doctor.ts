import { messageOf } from '../data/options';
import { attention, type BackendInfo, type BackendName, backendInfo, useBackend } from '../index';
import { backendNames } from '../kernels/backends';
import * as tf from '../kernels/tf';
import type { OutputFlags } from './flags';
import { report } from './output';
import { describeBackend } from './tasks/task';

interface Finding extends BackendInfo {
  works: boolean;
  /** The result of the self-check, or what is wrong and how to fix it. */
  detail: string;
}

const tolerance = 1e-3;

/** The largest difference of fused attention and its gradients from the formula in stock operations. */
async function selfCheck(): Promise<number> {
  const difference = tf.tidy(() => {
    const [q, k, v, dy] = [1, 2, 3, 4].map((seed) =>
      tf.randomNormal<tf.Rank.R4>([1, 2, 33, 16], 0, 1, 'float32', seed),
    );
    const fused = (...x: tf.Tensor[]) => attention(x[0] as tf.Tensor4D, x[1] as tf.Tensor4D, x[2] as tf.Tensor4D);
    const plain = (...x: tf.Tensor[]) => tf.matMul(tf.softmax(tf.div(tf.matMul(x[0], x[1], false, true), 4)), x[2]);
    const [ours, expected] = [fused, plain].map((form) => {
      const { value, grads } = tf.valueAndGrads(form)([q, k, v], dy);
      return tf.stack([value, ...grads]);
    });
    return tf.abs(tf.sub(ours, expected));
  });
  const values = await difference.data();
  difference.dispose();
  return Math.max(...values);
}

async function examine(backend: BackendName): Promise<Finding> {
  try {
    await useBackend(backend);
    const difference = await selfCheck();
    const works = difference < tolerance;
    const verdict = works ? 'passed' : 'FAILED, so choose another with --backend';
    return {
      ...backendInfo(),
      works,
      detail: `self-check ${verdict} (largest difference ${difference.toExponential(0)})`,
    };
  } catch (error) {
    return { backend, works: false, detail: messageOf(error).replace(/^Cannot use the \w+ backend: /, '') };
  }
}

export async function doctor(version: string, flags: OutputFlags): Promise<void> {
  const versions = { longspan: version, tfjs: tf.version_core, node: process.versions.node };
  const platform = `${process.platform}-${process.arch}`;
  tf.enableProdMode(); // or trying the cpu backend prints an advertisement for tfjs-node
  const backends: Finding[] = [];
  for (const name of backendNames) if (name !== 'auto') backends.push(await examine(name));
  const chosen = await useBackend('auto');
  const ok = backends.some(({ backend, works }) => backend === chosen && works);
  report(flags, { ok, versions, platform, ...backendInfo(), backends }, [
    `longspan ${versions.longspan}, TensorFlow.js ${versions.tfjs}, Node ${versions.node}, ${platform}`,
    ...backends.map(({ backend, works, detail }) => `${backend.padEnd(10)}  ${works ? 'yes' : 'no '}  ${detail}`),
    `auto chooses ${describeBackend()}`,
  ]);
  if (!ok) process.exitCode = 1;
}
