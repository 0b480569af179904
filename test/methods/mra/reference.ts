/** MRA for one head in float64, from rows of queries, keys and values. Every leaf is visited one by one. */
import { dot, mean, range } from '../support/approximation';

const logit = (query, key) => dot(query, key) / Math.sqrt(key.length);
const block = (x, index, size) => x.slice(index * size, (index + 1) * size);
const bestFirst = (tiles) => tiles.toSorted((a, b) => b.prior - a.prior || b.score - a.score);
const isPrior = (x, y, { diagonalBlocks, firstBlocks }) =>
  Number(2 * Math.abs(x - y) < diagonalBlocks || Math.min(x, y) < firstBlocks);

/** The weighted mean of [weight, value] pairs, or zeros if there are none. */
function mix(terms, dim) {
  const total = terms.reduce((sum, [weight]) => sum + weight, 0) || 1;
  return range(dim).map((c) => terms.reduce((sum, [weight, value]) => sum + weight * value[c], 0) / total);
}

export function bidirectionalReference(q, k, v, settings) {
  const { scales, sparse, ranking } = settings;
  const terms = q.map(() => []);
  const logitOf = (x, y, size) => logit(mean(block(q, x, size)), mean(block(k, y, size)));
  const addLeaf = ({ x, y }, size) => {
    const term = [block(k, y, size).length * Math.exp(logitOf(x, y, size)), mean(block(v, y, size))];
    for (const row of block(terms, x, size)) row.push(term);
  };
  const blocks = range(Math.ceil(q.length / scales[0].size));
  let tiles = blocks.flatMap((x) => {
    const offset = ranking === 'raw' ? 0 : -Math.max(...blocks.map((y) => logitOf(x, y, scales[0].size)));
    return blocks.map((y) => ({ x, y, offset, prior: isPrior(x, y, settings) }));
  });
  for (const [level, { size, budget }] of scales.entries()) {
    const ranked = bestFirst(tiles.map((tile) => ({ ...tile, score: logitOf(tile.x, tile.y, size) + tile.offset })));
    const count = budget * Math.ceil(q.length / size);
    if (!sparse) for (const tile of ranked.slice(count)) addLeaf(tile, size);
    const next = scales[level + 1]?.size ?? 1;
    const side = size / next;
    tiles = ranked
      .slice(0, count)
      .flatMap((tile) =>
        range(side ** 2).map((i) => ({
          ...tile,
          x: tile.x * side + Math.floor(i / side),
          y: tile.y * side + (i % side),
        })),
      )
      .filter(({ x, y }) => Math.max(x, y) * next < q.length);
  }
  for (const tile of tiles) addLeaf(tile, 1);
  return terms.map((row) => mix(row, v[0].length));
}

export function causalReference(q, k, v, settings) {
  const [{ size, budget }] = settings.scales;
  return q.map((query, i) => {
    const x = Math.floor(i / size);
    const earlier = bestFirst(
      range(x).map((y) => ({ y, prior: isPrior(x, y, settings), score: logit(q[x * size], mean(block(k, y, size))) })),
    ).map(({ y }) => y);
    const refined = [x, ...earlier.slice(0, budget - 1)];
    const exact = range(i + 1).filter((j) => refined.includes(Math.floor(j / size)));
    const pooled = settings.sparse ? [] : earlier.slice(budget - 1);
    const terms = [
      ...exact.map((j) => [Math.exp(logit(query, k[j])), v[j]]),
      ...pooled.map((y) => [size * Math.exp(logit(query, mean(block(k, y, size)))), mean(block(v, y, size))]),
    ];
    return mix(terms, v[0].length);
  });
}
