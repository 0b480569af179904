import { Activation, ActivationGrad, type ActivationName, Linear } from '../definitions/linear';
import * as tf from '../tf';
import { product } from './product';
import { composite } from './register';

composite(Linear, ({ x, weight, bias }) => {
  const y = product(x, weight, false, true);
  return bias ? tf.add(y, bias) : y;
});

/** Every activation is x · share(x), so its slope is share + x · share′. */
interface Form {
  share(x: tf.Tensor): tf.Tensor;
  shareSlope(x: tf.Tensor, share: tf.Tensor): tf.Tensor;
}

const sigmoidSlope = (s: tf.Tensor) => tf.mul(s, tf.sub(1, s));
const tanhFactor = 2 * Math.sqrt(2 / Math.PI); // (1 + tanh z) / 2 = sigmoid(2z)
const polynomial = (x: tf.Tensor, cubic: number) => tf.mul(tf.add(tf.mul(tf.square(x), cubic), 1), tanhFactor);

const forms: Record<ActivationName, Form> = {
  relu: { share: (x) => tf.cast(tf.greater(x, 0), 'float32'), shareSlope: () => tf.scalar(0) },
  silu: { share: (x) => tf.sigmoid(x), shareSlope: (_, share) => sigmoidSlope(share) },
  gelu: {
    share: (x) => tf.mul(tf.add(tf.erf(tf.mul(x, Math.SQRT1_2)), 1), 0.5),
    shareSlope: (x) => tf.div(tf.exp(tf.mul(tf.square(x), -0.5)), Math.sqrt(2 * Math.PI)),
  },
  'gelu-tanh': {
    share: (x) => tf.sigmoid(tf.mul(x, polynomial(x, 0.044715))),
    shareSlope: (x, share) => tf.mul(sigmoidSlope(share), polynomial(x, 3 * 0.044715)),
  },
};

composite(Activation, ({ x, gate }, { activation }) => {
  const y = tf.mul(x, forms[activation].share(x));
  return gate ? tf.mul(y, gate) : y;
});

composite(ActivationGrad, ({ x, gate, dOut }, { activation }) => {
  const share = forms[activation].share(x);
  const dx = tf.mul(dOut, tf.add(share, tf.mul(x, forms[activation].shareSlope(x, share))));
  return gate ? [tf.mul(dx, gate), tf.mul(dOut, tf.mul(x, share))] : [dx];
});
