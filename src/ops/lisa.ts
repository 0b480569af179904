/** The two steps of LISA: vectors to codes, and codes to attention outputs. */

import { withoutGradient } from '../kernels/autodiff';
import {
  type HistogramAttrs,
  type HistogramInputs,
  LisaAttention,
  LisaQuantize,
  type QuantizeInputs,
} from '../kernels/definitions/lisa';
import { isRecording } from '../kernels/kernel';
import * as tf from '../kernels/tf';
import { Shapes } from './check';

export interface Codes {
  /** int32 [rows, books] */
  codes: tf.Tensor;
  /** [rows, books · codewords]: what each row adds to the histograms. Hard codes need it only for a gradient. */
  shares?: tf.Tensor;
}

/** The same values, cut off from the tape. */
export const detach = (x: tf.Tensor) => withoutGradient(() => tf.clone(x));

function checkQuantize({ x, books, selectors }: QuantizeInputs): void {
  new Shapes('quantize')
    .check('x', x, ['rows', 'dim'])
    .check('books', books, ['books', 'codewords', 'dim'])
    .check('selectors', selectors, ['books', 'codewords', 'dim'])
    .nonEmpty();
}

/** Each row's codes and shares, and its vector [rows, dim]: the sum of its codewords. */
export function quantize(inputs: QuantizeInputs, soft: boolean): Required<Codes> & { vectors: tf.Tensor } {
  checkQuantize(inputs);
  return tf.tidy(() => {
    const [codes, shares, vectors] = LisaQuantize.run(inputs, { soft, codesOnly: false });
    return { codes: detach(codes), shares, vectors };
  });
}

const rowsAtOnce = 4096;

/** Hard `quantize` without a gradient. One-hot shares are far larger than x, so it never holds all of them. */
export function quantizeInParts(inputs: QuantizeInputs): Codes & { vectors: tf.Tensor } {
  checkQuantize(inputs);
  const [rows] = inputs.x.shape;
  return tf.tidy(() => {
    const parts = Array.from({ length: Math.ceil(rows / rowsAtOnce) }, (_, i) =>
      tf.tidy(() => {
        const x = tf.slice(inputs.x, i * rowsAtOnce, Math.min(rowsAtOnce, rows - i * rowsAtOnce));
        const { codes, vectors } = quantize({ ...inputs, x }, false);
        return { codes, vectors };
      }),
    );
    return {
      codes: tf.concat(parts.map(({ codes }) => codes)),
      vectors: tf.concat(parts.map(({ vectors }) => vectors)),
    };
  });
}

/** As much of `quantize` as attention needs. */
export function encode(inputs: QuantizeInputs, soft: boolean): Codes {
  if (soft || isRecording()) {
    const { vectors, ...codes } = quantize(inputs, soft);
    vectors.dispose();
    return codes;
  }
  checkQuantize(inputs);
  return { codes: LisaQuantize.run(inputs, { soft, codesOnly: true })[0] };
}

/** The outputs [batch, length, dim], and the histograms after the last token, [batch, books · codewords]. */
export function attendHistograms(inputs: HistogramInputs, attrs: HistogramAttrs): { out: tf.Tensor; last: tf.Tensor } {
  const shapes = new Shapes('attendHistograms')
    .check('ids', inputs.ids, ['batch', 'length'], 'int32')
    .check('codes', inputs.codes, ['size', 'books'], 'int32')
    .check('scores', inputs.scores, ['books', 'codewords', 'codewords'])
    .check('values', inputs.values, ['books', 'codewords', 'dim'])
    .nonEmpty();
  const width = shapes.sizes.books * shapes.sizes.codewords;
  shapes.optional('shares', inputs.shares, ['size', width]).optional('initial', inputs.initial, ['batch', width]);
  if (inputs.scores.shape[1] !== inputs.scores.shape[2]) shapes.fail('scores must be square for each book');
  if (attrs.soft && !inputs.shares) shapes.fail('soft codes need their shares');
  if (!(attrs.decay >= 0) || (attrs.decay > 0 && !attrs.causal))
    shapes.fail(`decay must be at least 0, and 0 unless causal, but got ${attrs.decay}`);
  return tf.tidy(() => {
    const [out, last] = LisaAttention.run(inputs, attrs);
    return { out, last: detach(last) };
  });
}
