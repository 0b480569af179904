import { withoutGradient } from '../kernels/autodiff';
import { PeakedAttention } from '../kernels/definitions/anchor';
import type { AttentionInputs } from '../kernels/definitions/attention';
import type * as tf from '../kernels/tf';
import { type Attended, attrsOf, checkInputs } from './attention';

/** `attendIndexed` over runs that all heads share, with each query's largest score. It carries no gradient. */
export function attendWithPeaks(
  inputs: AttentionInputs & { runs: tf.Tensor },
  { causal, groupSize, mostKeys }: { causal: boolean; groupSize: number; mostKeys: number },
): Attended & { peaks: tf.Tensor3D } {
  const shapes = checkInputs(inputs);
  const { queries, keys } = shapes.sizes;
  shapes.check('runs', inputs.runs, ['batch', 1, Math.ceil(queries / groupSize), 'runs', 2], 'int32');
  const attrs = {
    ...attrsOf(shapes.sizes.headDim, { causal }),
    groupSize,
    mostKeys: Math.min(keys, mostKeys),
    required: 0,
  };
  const [out, lse, peaks] = withoutGradient(() => PeakedAttention.run(inputs, attrs));
  return { out: out as tf.Tensor4D, lse: lse as tf.Tensor3D, peaks: peaks as tf.Tensor3D };
}
