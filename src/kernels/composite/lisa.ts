import {
  gainCeiling,
  type HistogramAttrs,
  type HistogramInputs,
  LisaAttention,
  LisaAttentionGrad,
  LisaQuantize,
  LisaQuantizeGrad,
} from '../definitions/lisa';
import { GatherRows, ScatterRows } from '../definitions/rows';
import * as tf from '../tf';
import { product } from './product';
import { composite, overTiles, tileRows } from './register';

/** [rows, books] to [rows, books · codewords] */
function oneHot(codes: tf.Tensor, codewords: number): tf.Tensor {
  const matches = tf.equal(tf.expandDims(codes, -1), tf.range(0, codewords, 1, 'int32'));
  return tf.reshape(tf.cast(matches, 'float32'), [codes.shape[0], -1]);
}

composite(LisaQuantize, ({ x, books, selectors }, { soft, codesOnly }) => {
  const [, codewords] = books.shape;
  const selectorsOf = tf.unstack(selectors);
  let residual = x;
  const parts = tf.unstack(books).map((book, b) => {
    const logits = product(residual, selectorsOf[b], false, true);
    const code = tf.expandDims(tf.argMax(logits, 1), 1);
    const share = soft ? tf.softmax(logits) : oneHot(code, codewords);
    const chosen = product(share, book);
    residual = tf.sub(residual, chosen);
    return { code, share, chosen };
  });
  const each = (name: 'code' | 'share' | 'chosen') => parts.map((part) => part[name]);
  const codes = tf.concat(each('code'), 1);
  return codesOnly ? [codes] : [codes, tf.concat(each('share'), 1), each('chosen').reduce((a, b) => tf.add(a, b))];
});

composite(LisaQuantizeGrad, ({ x, books, selectors, shares, vectors, dShares, dVectors }) => {
  const [count] = books.shape;
  const [bookOf, selectorsOf] = [tf.unstack(books), tf.unstack(selectors)];
  const [shareOf, dShareOf] = [tf.split(shares, count, 1), tf.split(dShares, count, 1)];
  const [dBooks, dSelectors]: tf.Tensor[][] = [[], []];
  let [residual, dResidual] = [tf.sub(x, vectors), tf.zerosLike(x)];
  for (let b = count - 1; b >= 0; b--) {
    residual = tf.add(residual, product(shareOf[b], bookOf[b]));
    const dChosen = tf.sub(dVectors, dResidual);
    const dShare = tf.add(dShareOf[b], product(dChosen, bookOf[b], false, true));
    const p = tf.softmax(product(residual, selectorsOf[b], false, true));
    const dLogits = tf.mul(p, tf.sub(dShare, tf.sum(tf.mul(p, dShare), 1, true)));
    dBooks[b] = product(shareOf[b], dChosen, true);
    dSelectors[b] = product(dLogits, residual, true);
    dResidual = tf.add(dResidual, product(dLogits, selectorsOf[b]));
  }
  return [dResidual, tf.stack(dBooks), tf.stack(dSelectors)];
});

/** A pass over the slots in tiles. Within a tile, the running histograms are one product with a matrix of decays. */
class Scan {
  readonly tiles: { rows: number; step: number; axis: number };
  /** The histograms before each tile and after the last, [batch, 1, width]. */
  readonly starts: tf.Tensor[];
  private readonly batch: number;
  private readonly books: number;
  private readonly codewords: number;

  constructor(
    private readonly inputs: HistogramInputs,
    private readonly attrs: HistogramAttrs,
  ) {
    const [batch, length] = inputs.ids.shape;
    const [books, codewords] = inputs.values.shape;
    [this.batch, this.books, this.codewords] = [batch, books, codewords];
    const shape = [batch, 1, books * codewords];
    const step = Math.min(64, tileRows(batch * books * codewords));
    this.tiles = { rows: length, step, axis: 1 };
    this.starts = [inputs.initial ? tf.reshape(inputs.initial, shape) : tf.zeros(shape)];
    for (let start = 0; start < length; start += step) {
      const after = tf.tidy(() => {
        const { added, ages } = this.read(start, Math.min(step, length - start));
        const elapsed = tf.max(ages, 1, true);
        const fresh = tf.sum(tf.mul(added, this.fade(tf.sub(elapsed, ages))), 1, true);
        return tf.add(tf.mul(this.last, this.fade(elapsed)), fresh);
      });
      this.starts.push(after);
    }
  }

  get last(): tf.Tensor {
    return this.starts[this.starts.length - 1];
  }

  fade(age: tf.Tensor): tf.Tensor {
    return tf.exp(tf.mul(tf.relu(age), -this.attrs.decay));
  }

  /** `ages` [batch, size, 1] counts the real tokens of the tile so far, so padding causes no decay. */
  read(start: number, size: number) {
    const { batch, books, codewords, inputs } = this;
    const slots = tf.slice(inputs.ids, [0, start], [batch, size]);
    const ids = tf.reshape(slots, [-1]);
    const real = tf.reshape(tf.cast(tf.greaterEqual(slots, 0), 'float32'), [batch, size, 1]);
    const safe = tf.maximum(ids, tf.scalar(0, 'int32'));
    const codes = tf.gather(inputs.codes, safe);
    const shares = this.attrs.soft && inputs.shares ? tf.gather(inputs.shares, safe) : oneHot(codes, codewords);
    const scoreRows = tf.reshape(tf.add(codes, tf.range(0, books * codewords, codewords, 'int32')), [-1]);
    const added = tf.mul(tf.reshape(shares, [batch, size, -1]), real);
    return { ids, real, scoreRows, added, ages: tf.cumsum(real, 1) };
  }

  /** [batch, size, size]: how much of token j is left at token i. */
  decays(ages: tf.Tensor): tf.Tensor {
    const order = tf.range(0, ages.shape[1] ?? 0);
    const seen = tf.cast(tf.greaterEqual(tf.expandDims(order, 1), order), 'float32');
    return tf.mul(this.fade(tf.sub(ages, tf.reshape(ages, [this.batch, 1, -1]))), seen);
  }

  /** A tile's weights, and their gains per count, both [batch · size · books, codewords]. */
  weigh(start: number, size: number) {
    const tile = this.read(start, size);
    const { added, ages, real, scoreRows } = tile;
    const running = this.attrs.causal
      ? tf.add(product(this.decays(ages), added), tf.mul(this.starts[start / this.tiles.step], this.fade(ages)))
      : this.last;
    const counts = tf.reshape(tf.mul(running, real), [-1, this.codewords]);
    const table = tf.reshape(this.inputs.scores, [-1, this.codewords]);
    const scores = GatherRows.run({ table, ids: scoreRows }, { size: table.shape[0] });
    const peak = tf.max(tf.where(tf.greater(counts, 1e-20), scores, tf.fill(scores.shape, -1e30)), 1, true);
    const factors = tf.exp(tf.minimum(tf.sub(scores, peak), 60));
    const terms = tf.mul(tf.mul(counts, tf.cast(tf.greater(counts, 1e-20), 'float32')), factors);
    const total = tf.maximum(tf.sum(terms, 1, true), 1e-30);
    return { ...tile, weights: tf.div(terms, total), gains: () => tf.minimum(tf.div(factors, total), gainCeiling) };
  }
}

composite(LisaAttention, (inputs, attrs) => {
  const scan = new Scan(inputs, attrs);
  const [batch] = inputs.ids.shape;
  const [books, codewords, dim] = inputs.values.shape;
  const values = tf.reshape(inputs.values, [-1, dim]);
  const { joined } = overTiles(scan.tiles, (start, size) => {
    const weights = tf.reshape(scan.weigh(start, size).weights, [-1, books * codewords]);
    return { joined: [tf.reshape(product(weights, values), [batch, size, dim])], summed: [] };
  });
  return [joined[0], tf.reshape(scan.last, [batch, -1])];
});

composite(LisaAttentionGrad, (inputs, attrs) => {
  const scan = new Scan(inputs, attrs);
  const { rows: length, step } = scan.tiles;
  const [batch] = inputs.ids.shape;
  const [books, codewords, dim] = inputs.values.shape;
  const width = books * codewords;
  const values = tf.reshape(inputs.values, [width, dim]);
  // `dLater` is the gradient of the histograms that a tile hands to the next.
  let sums = { dScores: tf.zeros([width, codewords]), dValues: tf.zerosLike(values), dLater: tf.zerosLike(scan.last) };
  const dAdded: tf.Tensor[] = [];
  for (let start = step * Math.floor((length - 1) / step); start >= 0; start -= step) {
    const size = Math.min(step, length - start);
    const before = sums;
    const { own, ...after } = tf.tidy(() => {
      const { weights, gains, scoreRows, real, ages } = scan.weigh(start, size);
      const dOut = tf.reshape(tf.mul(tf.slice(inputs.dOut, [0, start], [batch, size]), real), [-1, dim]);
      const dWeights = tf.reshape(product(dOut, values, false, true), weights.shape);
      const excess = tf.sub(dWeights, tf.sum(tf.mul(weights, dWeights), 1, true));
      const dCounts = tf.reshape(tf.mul(gains(), excess), [batch, size, width]);
      const elapsed = tf.max(ages, 1, true);
      const fromLater = () => tf.mul(before.dLater, scan.fade(tf.sub(elapsed, ages)));
      return {
        own: attrs.causal ? tf.add(product(scan.decays(ages), dCounts, true), fromLater()) : undefined,
        dScores: tf.add(
          before.dScores,
          ScatterRows.run({ x: tf.mul(weights, excess), ids: scoreRows }, { size: width }),
        ),
        dValues: tf.add(before.dValues, product(tf.reshape(weights, [-1, width]), dOut, true)),
        dLater: tf.add(tf.mul(before.dLater, scan.fade(elapsed)), tf.sum(tf.mul(dCounts, scan.fade(ages)), 1, true)),
      };
    });
    tf.dispose(before);
    sums = after;
    if (own) dAdded.unshift(own);
  }
  const gradients = [tf.reshape(sums.dScores, inputs.scores.shape), tf.reshape(sums.dValues, inputs.values.shape)];
  if (!inputs.shares) return gradients;
  const x = tf.reshape(attrs.causal ? tf.concat(dAdded, 1) : tf.tile(sums.dLater, [1, length, 1]), [-1, width]);
  return [...gradients, ScatterRows.run({ x, ids: tf.reshape(inputs.ids, [-1]) }, { size: inputs.shares.shape[0] })];
});
