/** Where in a block the memory's features are read, and where its updates go. */

import { withoutGradient } from '../../kernels/autodiff';
import * as tf from '../../kernels/tf';
import type { Hooks } from '../pass';
import type { SADAConfig, Source, Target } from './options';

/** A tensor for each adapted layer. It owns them, and they outlive the scope that they were made in. */
export class ByLayer extends Map<number, tf.Tensor> {
  get bytes(): number {
    return [...this.values()].reduce((sum, tensor) => sum + 4 * tensor.size, 0);
  }

  /** Takes over `tensor`, in place of any that the layer had. */
  hold(layer: number, tensor: tf.Tensor): void {
    this.get(layer)?.dispose();
    this.set(layer, tf.keep(tensor));
  }

  of(layer: number): tf.Tensor {
    const tensor = this.get(layer);
    if (!tensor) throw new Error(`SADA holds nothing for layer ${layer}. It may have been disposed.`);
    return tensor;
  }

  dispose(): void {
    tf.dispose([...this.values()]);
    this.clear();
  }
}

/** Lends `use` an empty set of tensors, and frees it afterwards. */
export function withLayers<T>(use: (tensors: ByLayer) => T): T {
  const tensors = new ByLayer();
  try {
    return use(tensors);
  } finally {
    tensors.dispose();
  }
}

/** The parameter prefix of one of the base model's linear layers. */
export const linearName = (layer: number, target: Target) =>
  `blocks.${layer}.${['gate', 'up', 'down'].includes(target) ? 'ffn' : 'attention'}.${target}.`;

/** The targets that a block runs before it has these features. */
const earlierTargets: Record<Source, Target[]> = {
  embeddings: [],
  'attention-input': [],
  'key-value': ['query', 'key'],
  'attention-output': ['query', 'key', 'value'],
  'block-output': ['query', 'key', 'value', 'output', 'gate', 'up', 'down'],
};

/** Whether a block needs its memory before it has made its features, so that only a stream can compute them. */
export const isRecurrent = ({ features, targets }: SADAConfig) =>
  targets.some((target) => earlierTargets[features].includes(target));

/**
 * Hooks that put each adapted layer's features, [rows, width], into `into`. No gradient flows through them.
 * A projection's output is read as the frozen weights give it, before its own update.
 */
export function featureHooks({ features, layers }: SADAConfig, into: ByLayer): Hooks {
  const layerOf = (name: string, target: Target) => layers.find((layer) => name === linearName(layer, target));
  const record = (layer: number | undefined, x: tf.Tensor, after?: ByLayer) => {
    if (layer !== undefined)
      withoutGradient(() => into.hold(layer, after ? tf.concat([after.of(layer), x], 1) : tf.clone(x)));
  };
  return {
    tap(point, at, x) {
      if (point !== features || point === 'attention-output') return;
      for (const layer of layers) if (layer === at || point === 'embeddings') record(layer, x);
    },
    linear(name, _, y) {
      if (features === 'attention-output') record(layerOf(name, 'output'), y);
      if (features === 'key-value') {
        record(layerOf(name, 'key'), y);
        record(layerOf(name, 'value'), y, into);
      }
      return y;
    },
  };
}

/** Hooks that run each of `all` in turn. */
export function chain(...all: Hooks[]): Hooks {
  return {
    tap(point, layer, x) {
      for (const hooks of all) hooks.tap?.(point, layer, x);
    },
    linear: (name, x, output) => all.reduce((y, hooks) => hooks.linear?.(name, x, y) ?? y, output),
  };
}
