/** The wasm backend lacks the kernel behind the gradient of `tf.gather`, and so cannot train `tf.layers.embedding`. */

import { ScatterRows } from '../definitions/rows';
import * as tf from '../tf';

if (!tf.getKernel(tf.UnsortedSegmentSum, 'wasm')) {
  tf.registerKernel({
    kernelName: tf.UnsortedSegmentSum,
    backendName: 'wasm',
    kernelFunc: ({ inputs, attrs }) =>
      tf.tidy(() => {
        const { x, segmentIds } = inputs as tf.NamedTensorMap;
        const size = Number(attrs?.numSegments);
        const rows = tf.reshape(tf.cast(x, 'float32'), [segmentIds.size, -1]);
        const sums = ScatterRows.run({ x: rows, ids: tf.reshape(segmentIds, [-1]) }, { size });
        return tf.cast(tf.reshape(sums, [size, ...x.shape.slice(segmentIds.rank)]), x.dtype);
      }),
  });
}
