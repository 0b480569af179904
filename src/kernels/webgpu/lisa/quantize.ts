/** The books take turns, since each needs the residual that the last one left. Within a turn all rows run at once. */

import { Linear } from '../../definitions/linear';
import { LisaQuantize, LisaQuantizeGrad } from '../../definitions/lisa';
import * as tf from '../../tf';
import type { Gpu } from '../gpu';
import { webgpu } from '../register';
import { reduction, sizeClass } from '../snippets';

/** A team of lanes takes each row of `words` values, as `for (var w = place; w < end; w += TEAM)`. */
export function overBooks(rows: number, words: number, body: string) {
  const team = sizeClass(words / 4, 4, 64);
  return {
    groups: Math.ceil((rows * team) / 64),
    code: `const TEAM = ${team};
      ${reduction('teamSum', 'vec2f', 'a + b', 'TEAM')}
      ${reduction('teamBest', 'vec2f', 'select(a, b, b.x > a.x || (b.x == a.x && b.y < a.y))', 'TEAM')}
      fn main(group: i32, lane: i32) {
        let row = group * (LANES / TEAM) + lane / TEAM;
        let place = lane % TEAM;
        let start = row * u.words;
        let end = select(0, u.words, row < u.rows);
        ${body}
      }`,
  };
}

/** Gives `best`, the largest logit and its first index. */
const findBest = `
  var own = vec2f(LOWEST, 0);
  for (var w = place; w < end; w += TEAM) { if (logits[start + w] > own.x) { own = vec2f(logits[start + w], f32(w)); } }
  let best = teamBest(own, lane);`;

const chooseBody = `${findBest}
  if (place == 0 && end > 0) { codes[row * u.count + u.book] = i32(best.y); }
  if (has_shares) {
    var sums = vec2f();
    for (var w = place; w < end; w += TEAM) { sums.x += exp(logits[start + w] - best.x); }
    let total = teamSum(sums, lane).x;
    for (var w = place; w < end; w += TEAM) {
      let share = select(f32(w == i32(best.y)), exp(logits[start + w] - best.x) / total, u.soft == 1);
      shares[(row * u.count + u.book) * u.words + w] = share;
    }
  }`;

const softmaxGradBody = `${findBest}
  let inShares = (row * u.count + u.book) * u.words;
  var sums = vec2f();
  for (var w = place; w < end; w += TEAM) {
    sums += exp(logits[start + w] - best.x) * vec2f(1, throughVector[start + w] + dShares[inShares + w]);
  }
  let totals = teamSum(sums, lane);
  for (var w = place; w < end; w += TEAM) {
    let excess = throughVector[start + w] + dShares[inShares + w] - totals.y / totals.x;
    dLogits[start + w] = exp(logits[start + w] - best.x) / totals.x * excess;
  }`;

type Chosen = { books: tf.Tensor; codes: tf.Tensor; shares?: tf.Tensor; soft: boolean };

/** Adds `sign` times what one book gave each row to the residual, in place, and the same unsigned to `vectors`. */
function move(
  gpu: Gpu,
  { soft, ...read }: Chosen,
  book: number,
  sign: number,
  residual: tf.Tensor,
  vectors?: tf.Tensor,
) {
  const [count, words, dim] = read.books.shape;
  gpu.run({
    name: 'lisaMove',
    read,
    write: { residual, vectors },
    ints: { count, words, dim, book, soft },
    floats: { direction: sign },
    threads: residual.size,
    code: `fn main(i: i32) {
      let at = i / u.dim * u.count + u.book;
      let column = u.book * u.words * u.dim + i % u.dim;
      var chosen = 0.0;
      if (u.soft == 1) {
        for (var w = 0; w < u.words; w++) { chosen += shares[at * u.words + w] * books[column + w * u.dim]; }
      } else {
        chosen = books[column + codes[at] * u.dim];
      }
      residual[i] += u.direction * chosen;
      if (has_vectors) { vectors[i] += chosen; }
    }`,
  });
}

const bookOf = (all: tf.Tensor, book: number) => tf.reshape(tf.slice(all, book, 1), all.shape.slice(1));

webgpu(LisaQuantize, ({ x, books, selectors }, { soft, codesOnly }, gpu) => {
  const [rows] = x.shape;
  const [count, words] = books.shape;
  const codes = gpu.output([rows, count], 'int32');
  const rest = codesOnly ? [] : [gpu.output([rows, count * words]), gpu.zeros(x.shape)];
  const [shares, vectors] = [rest.at(0), rest.at(1)];
  const residual = gpu.reuse(tf.clone(x)); // with a second holder, this is always a copy
  for (let book = 0; book < count; book++) {
    tf.tidy(() => {
      gpu.run({
        name: 'lisaChoose',
        read: { logits: Linear.run({ x: residual, weight: bookOf(selectors, book) }, {}) },
        write: { codes, shares },
        ints: { rows, count, words, book, soft },
        ...overBooks(rows, words, chooseBody),
      });
      move(gpu, { books, codes, shares, soft }, book, -1, residual, vectors);
    });
  }
  return [codes, ...rest];
});

webgpu(LisaQuantizeGrad, ({ x, books, selectors, codes, shares, vectors, dShares, dVectors }, { soft }, gpu) => {
  const [rows] = x.shape;
  const [count, words] = books.shape;
  const residual = gpu.reuse(tf.sub(x, vectors));
  const [dBooks, dSelectors]: tf.Tensor[][] = [[], []];
  let dResidual = gpu.zeros(x.shape);
  for (let book = count - 1; book >= 0; book--) {
    const later = dResidual;
    [dResidual, dBooks[book], dSelectors[book]] = tf.tidy(() => {
      move(gpu, { books, codes, shares, soft }, book, 1, residual);
      const [dChosen, selector, dLogits] = [
        tf.sub(dVectors, later),
        bookOf(selectors, book),
        gpu.output([rows, words]),
      ];
      gpu.run({
        name: 'lisaChooseGrad',
        read: {
          logits: Linear.run({ x: residual, weight: selector }, {}),
          throughVector: Linear.run({ x: dChosen, weight: bookOf(books, book) }, {}),
          dShares,
        },
        write: { dLogits },
        ints: { rows, count, words, book },
        ...overBooks(rows, words, softmaxGradBody),
      });
      return [
        tf.add(later, tf.matMul(dLogits, selector)),
        tf.matMul(tf.slice(shares, [0, book * words], [rows, words]), dChosen, true),
        tf.matMul(dLogits, residual, true),
      ];
    });
    later.dispose();
  }
  return [dResidual, tf.stack(dBooks), tf.stack(dSelectors)];
});
