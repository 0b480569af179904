/** Gradients that tfjs 4.22 gets wrong, and that users' own attention is likely to need. */
import * as tf from '../tf';

// The stock one transposes its result unless the axis is the last, which gives the wrong shape or the wrong values.
tf.registerGradient({
  kernelName: tf.Cumsum,
  gradFunc(dy, _, attrs) {
    const { axis, exclusive, reverse } = attrs as unknown as tf.CumsumAttrs;
    return { x: () => tf.cumsum(dy as tf.Tensor, axis, exclusive, !reverse) };
  },
});
