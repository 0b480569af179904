/** MMInference on given heads, and a plain twin that builds each head's mask in the tokens' own order. */
import * as tf from '@tensorflow/tfjs';
import { patternedMechanism } from '../../../src/layers/attention/mminference';
import { mminferenceSettings } from '../../../src/layers/attention/mminference/options';
import { keysOf } from '../../../src/layers/attention/multi-head';
import { resolveAttention } from '../../../src/layers/attention/registry';
import { DensityMeter } from '../../../src/layers/attention/sparse/density';
import { Layout } from '../../../src/layers/layout';
import { read } from '../../support/reference';
import { range } from '../support/sparse-prefill';

export const hostOf = (heads, causal = true) => ({ layer: 0, heads, causal, dropout: 0 });

export const settingsOf = (options, heads, causal = true) =>
  mminferenceSettings(resolveAttention({ type: 'mminference', ...options }, causal), hostOf(heads, causal));

/** `modalities` has one list for each sequence, which also gives its length. */
export function attendWith(options, { q, k, v }, modalities, causal = true, hooks = undefined) {
  const layout = Layout.packed(modalities.map(({ length }) => length));
  const pass = { layout, hooks, modalities: Int32Array.from(modalities.flat()) };
  const mechanism = patternedMechanism(hostOf(q.shape[1], causal), settingsOf(options, q.shape[1], causal));
  return mechanism(q, keysOf(0, k, v, pass), pass);
}

export async function run(options, heads, modalities, causal = true) {
  const meter = new DensityMeter();
  const out = await read(tf.tidy(() => attendWith(options, heads, modalities, causal, meter.hooks)));
  return { out, density: await meter.read() };
}

const sum = (values) => values.reduce((a, b) => a + b, 0);

function softmax(query, keys) {
  const weights = keys.map((key) => Math.exp(sum(key.map((x, c) => x * query[c])) / Math.sqrt(query.length)));
  const total = sum(weights);
  return weights.map((weight) => weight / total);
}

/** The mass of each column and of each diagonal in the attention of these queries. */
function estimate(probes, keys, causal) {
  const [columns, diagonals] = [new Map(), new Map()];
  for (const { vector, place } of probes) {
    for (const [j, weight] of softmax(vector, causal ? keys.slice(0, place + 1) : keys).entries()) {
      columns.set(j, (columns.get(j) ?? 0) + weight / probes.length);
      diagonals.set(place - j, (diagonals.get(place - j) ?? 0) + weight / probes.length);
    }
  }
  return { columns, diagonals };
}

const heaviest = (candidates, mass, count) =>
  candidates.toSorted((a, b) => (mass.get(b) ?? 0) - (mass.get(a) ?? 0) || Math.abs(a) - Math.abs(b)).slice(0, count);

function verticalSlashRule({ sinks, window, columns, diagonals }, mass, keys, { causal, blockSize }) {
  const kept = [...range(sinks), ...heaviest(range(keys).slice(sinks), mass.columns, columns)];
  const all = causal ? range(keys) : range(2 * keys - 1).map((i) => i + 1 - keys);
  const far = all.filter((d) => Math.abs(d) >= window);
  const lines = [...all.filter((d) => Math.abs(d) < window), ...heaviest(far, mass.diagonals, diagonals)];
  const tiles = lines.flatMap((d) => [Math.floor(d / blockSize), Math.ceil(d / blockSize)]);
  return ({ place }, j) =>
    kept.includes(j) || tiles.includes(Math.floor(place / blockSize) - Math.floor(j / blockSize));
}

function gridRule({ sinks, window, segmented, lines, strides, phase: fixed, lastRows }, mass) {
  const slashesOnly = lines[0] === 'slashes';
  let best = { score: -Infinity, stride: strides[0], phase: fixed };
  for (const stride of fixed === undefined ? strides : []) {
    for (const phase of slashesOnly ? [0] : range(stride)) {
      const on = [...(slashesOnly ? mass.diagonals : mass.columns)].filter(([at]) => (at - phase) % stride === 0);
      const score = sum(on.map(([, weight]) => weight)) - 1 / stride;
      if (score > best.score) best = { score, stride, phase };
    }
  }
  const { stride, phase } = best;
  return ({ place, row, remaining }, j) =>
    j < sinks ||
    remaining < lastRows ||
    (segmented ? Math.floor(place / window) === Math.floor(j / window) : Math.abs(place - j) < window) ||
    (lines.includes('rows') && row % stride === phase) ||
    (lines.includes('columns') && j % stride === phase) ||
    (lines.includes('slashes') && (place - j) % stride === 0);
}

/** [queries][keys] of 0 and 1, for one head with q and k [length][dim]. */
function maskOf(q, k, modalities, { boundary, patterns }, settings) {
  const { causal, lookahead, lastQueries, chunkSize } = settings;
  const [byQueries, byKeys] = [boundary === 'q' || boundary === '2d', boundary === '2d'];
  const like = (i, grouped) => range(q.length).filter((j) => !grouped || modalities[j] === modalities[i]);
  const rowOver = (i, keys) => {
    const peers = like(i, byQueries);
    const placeOf = (at) => Math.max(keys.filter((key) => key <= at).length - 1, causal ? -1 : 0);
    const rank = peers.indexOf(i);
    let known = causal && !lookahead ? 0 : peers.length;
    const grown = () => known + Math.max(chunkSize, Math.floor(known / 2));
    while (grown() <= rank) known = grown();
    const probes = peers
      .slice(Math.max(0, known - lastQueries), known)
      .map((at) => ({ vector: q[at], place: placeOf(at) }))
      .filter(({ place }) => place >= 0);
    const mass = estimate(
      probes,
      keys.map((at) => k[at]),
      causal,
    );
    const pattern = patterns.length === 1 ? patterns[0][0] : patterns[modalities[i]][byKeys ? modalities[keys[0]] : 0];
    const rule =
      pattern.kind === 'grid' ? gridRule(pattern, mass) : verticalSlashRule(pattern, mass, keys.length, settings);
    const query = { place: placeOf(i), row: byKeys ? rank : i, remaining: peers.length - 1 - rank };
    return keys.filter((at, j) => (!causal || at <= i) && rule(query, j));
  };
  const keySets = (byKeys ? [...new Set(modalities)] : [modalities[0]]).map((id) =>
    like(modalities.indexOf(id), byKeys),
  );
  return range(q.length).map((i) => {
    const seen = keySets.flatMap((keys) => rowOver(i, keys));
    return range(q.length).map((j) => Number(seen.includes(j)));
  });
}

/** [heads][queries][keys], for one sequence with q and k [heads or keyHeads][length][dim]. */
export function masksOf(options, q, k, modalities, causal) {
  const settings = settingsOf(options, q.length, causal);
  return q.map((own, head) => {
    const group = settings.groups.find(({ heads }) => heads.includes(head));
    const keys = k[Math.floor((head * k.length) / q.length)];
    return maskOf(own.slice(0, modalities.length), keys, modalities, group, settings);
  });
}

/** [heads][queries][dim]: a softmax under the masks, in float64, with zeros after the sequence's end. */
export function underMasks(masks, q, k, v) {
  return q.map((own, head) => {
    const [keys, values] = [k, v].map((x) => x[Math.floor((head * k.length) / q.length)]);
    return own.map((query, i) => {
      const seen = range(masks[head].length).filter((j) => masks[head][i]?.[j]);
      const weights = softmax(
        query,
        seen.map((j) => keys[j]),
      );
      return query.map((_, c) => sum(seen.map((j, n) => weights[n] * values[j][c])));
    });
  });
}
