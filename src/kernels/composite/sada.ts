import { GatedScan, GatedScanGrad, LowRankUpdate, LowRankUpdateGrad } from '../definitions/sada';
import * as tf from '../tf';
import { product } from './product';
import { composite } from './register';

/** The gates, which are 1 in padding, and `real` [batch, steps, 1], which is 0 there. */
function gatesOf(logits: tf.Tensor, counts: tf.Tensor, tau: number) {
  const steps = tf.reshape(tf.range(0, logits.shape[1] ?? 0), [1, -1, 1]);
  const real = tf.cast(tf.less(steps, tf.reshape(tf.cast(counts, 'float32'), [-1, 1, 1])), 'float32');
  // Through the logarithm, since a sigmoid underflows long before its root does.
  const logSigmoid = tf.sub(tf.minimum(logits, 0), tf.log(tf.add(tf.exp(tf.neg(tf.abs(logits))), 1)));
  return { real, gates: tf.exp(tf.mul(logSigmoid, tf.div(real, tau))) };
}

/** x moved `by` steps later, or earlier if that is negative, with zeros coming in. */
function delayed(x: tf.Tensor, by: number): tf.Tensor {
  const padding: [number, number][] = [
    [0, 0],
    [Math.max(by, 0), Math.max(-by, 0)],
    [0, 0],
  ];
  return tf.slice(tf.pad(x, padding), [0, Math.max(-by, 0), 0], x.shape);
}

/** Solves s[k] = gates[k] · s[k - direction] + inputs[k] from zero, in rounds that each double the steps covered. */
function scan(gates: tf.Tensor, inputs: tf.Tensor, direction: 1 | -1): tf.Tensor {
  let pair = [tf.clone(gates), tf.clone(inputs)];
  for (let reach = 1; reach < (inputs.shape[1] ?? 0); reach *= 2) {
    const [decay, sum] = pair;
    const by = direction * reach;
    pair = tf.tidy(() => [tf.mul(decay, delayed(decay, by)), tf.add(sum, tf.mul(decay, delayed(sum, by)))]);
    tf.dispose([decay, sum]);
  }
  return pair[1];
}

/** [batch, steps, width]: `initial` at the first step, and zeros after. */
function atFirstStep(initial: tf.Tensor, steps = 1): tf.Tensor {
  return tf.pad(tf.expandDims(initial, 1), [
    [0, 0],
    [0, steps - 1],
    [0, 0],
  ]);
}

composite(GatedScan, ({ updates, logits, initial, counts }, { tau }) => {
  const { real, gates } = gatesOf(logits, counts, tau);
  return scan(gates, tf.add(tf.mul(updates, real), tf.mul(gates, atFirstStep(initial, logits.shape[1]))), 1);
});

composite(GatedScanGrad, ({ logits, initial, counts, states, dOut }, { tau }) => {
  const { real, gates } = gatesOf(logits, counts, tau);
  const dStates = scan(delayed(gates, -1), dOut, -1);
  const dBefore = tf.mul(dStates, gates);
  const before = tf.add(delayed(states, 1), atFirstStep(initial, logits.shape[1]));
  return [
    tf.mul(dStates, real),
    tf.mul(tf.mul(dBefore, before), tf.mul(tf.sigmoid(tf.neg(logits)), tf.div(real, tau))),
    tf.reshape(tf.slice(dBefore, [0, 0, 0], [-1, 1, -1]), initial.shape),
  ];
});

const asRows = (x: tf.Tensor) => tf.reshape(x, [-1, x.shape[2] ?? 1]);
const coefficients = (x: tf.Tensor, memory: tf.Tensor, alpha: number) =>
  asRows(tf.mul(product(x, memory, false, true), alpha));

composite(LowRankUpdate, ({ base, x, memory, up }, { alpha }) =>
  tf.add(base, tf.reshape(product(coefficients(x, memory, alpha), up), base.shape)),
);

composite(LowRankUpdateGrad, ({ x, memory, up, dOut }, { alpha }) => {
  const [batch, length] = x.shape;
  const dScores = tf.reshape(tf.mul(product(asRows(dOut), up, false, true), alpha), [batch, length, -1]);
  return [
    product(dScores, memory),
    product(dScores, x, true),
    product(coefficients(x, memory, alpha), asRows(dOut), true),
  ];
});
