/**
 * Node means by a scan in chunks. Each chunk of tokens sums into a table of nodes, and the tables are scanned. A token
 * then reads the table from before its chunk, and adds the tokens of its own chunk that it sees.
 */

import { type MeansAttrs, type MeansInputs, TreeMeans, TreeMeansGrad, treeShape } from '../../definitions/treeformer';
import * as tf from '../../tf';
import type { Gpu } from '../gpu';
import { sumRows } from '../reduce';
import { webgpu } from '../register';
import { sizeClass } from '../snippets';
import { treeCode } from './route';

/** What tokens put into the nodes on their paths. */
interface Source {
  /** [batch, heads, length, dim] */
  x: tf.Tensor;
  leaves: tf.Tensor;
  /** [tokens, height + 1, 2]: a factor for x, and what goes into the last channel in place of a count. Default 1. */
  terms?: tf.Tensor;
  past?: tf.Tensor;
  /** Whether the scan runs from the last token to the first. */
  reversed: boolean;
}

// Tables are [chunks + 1, groups, nodes, dim + 1]. The first holds the past, and after the scan the last holds the totals.
const sharedCode = `
  /** From a token's slot to its place in the scan, and back. */
  fn turn(i: i32) -> i32 { return select(i, u.length - 1 - i, u.reversed != 0); }
  fn entry(table: i32, group: i32, node: i32) -> i32 { return ((table * u.groups + group) * NODES + node) * (u.dim + 1); }
  fn term(token: i32, level: i32, c: i32) -> f32 {
    var factor = 1f;
    if (has_terms) { factor = terms[(token * DEPTH + level) * 2 + i32(c == u.dim)]; }
    if (c == u.dim) { return factor; }
    return factor * x[token * u.dim + c];
  }
  /** The table that a token starts from, and the places of the scan that it adds. */
  struct Reach { table: i32, begin: i32, end: i32 }
  fn reachOf(token: i32) -> Reach {
    let place = turn(token % u.length);
    if (u.causal == 0) { return Reach(u.chunks, 0, 0); }
    return Reach(place / u.chunk, place / u.chunk * u.chunk, place + 1);
  }`;

const chunksCode = `fn main(i: i32) {
  let c = i % (u.dim + 1);
  let level = i / (u.dim + 1) % DEPTH;
  let group = i / (u.dim + 1) / DEPTH % u.groups;
  let chunk = i / (u.dim + 1) / DEPTH / u.groups;
  for (var place = chunk * u.chunk; place < min((chunk + 1) * u.chunk, u.length); place++) {
    let token = group * u.length + turn(place);
    if (leaves[token] >= 0) { tables[entry(chunk + 1, group, nodeOf(leaves[token], level)) + c] += term(token, level, c); }
  }
}`;

const doublingCode = `fn main(i: i32) {
  var sum = tables[i];
  if (i >= u.offset) { sum += tables[i - u.offset]; }
  if (has_past && i < 2 * u.offset) { sum += past[i % u.offset]; }
  next[i] = sum;
}`;

const mixCode = `fn main(i: i32) {
  let token = i / u.dim;
  let group = token / u.length;
  let reach = reachOf(token);
  var mixed = 0f;
  for (var level = 0; level < DEPTH && own[token] >= 0; level++) {
    let node = nodeOf(own[token], level);
    var sum = tables[entry(reach.table, group, node) + i % u.dim];
    for (var place = reach.begin; place < reach.end; place++) {
      let other = group * u.length + turn(place);
      if (nodeOf(leaves[other], level) == node) { sum += term(other, level, i % u.dim); }
    }
    if (has_given) { sum *= given[(token * DEPTH + level) * 2]; }
    mixed += sum;
  }
  out[i] = mixed;
}`;

const probeCode = `fn main(i: i32) {
  let count = select(DEPTH, NODES, u.everyNode != 0);
  let token = i / count;
  let group = token / u.length;
  var level = i % count;
  var node = i % count;
  if (u.everyNode != 0) {
    for (level = HEIGHT; FIRST_NODE[level] > node; level--) {}
  } else {
    node = nodeOf(own[token], level);
  }
  var sums = vec2f();
  if (own[token] >= 0) {
    let reach = reachOf(token);
    let start = entry(reach.table, group, node);
    sums.y = tables[start + u.dim];
    for (var c = 0; has_given && c < u.dim; c++) { sums.x += given[token * u.dim + c] * tables[start + c]; }
    for (var place = reach.begin; place < reach.end; place++) {
      let other = group * u.length + turn(place);
      if (nodeOf(leaves[other], level) != node) { continue; }
      sums.y += term(other, level, u.dim);
      for (var c = 0; has_given && c < u.dim; c++) { sums.x += given[token * u.dim + c] * term(other, level, c); }
    }
  }
  out[2 * i] = sums.x;
  out[2 * i + 1] = sums.y;
}`;

function scanNodes(gpu: Gpu, { x, leaves, terms, past, reversed }: Source, { branching, causal }: MeansAttrs) {
  const [batch, heads, length, dim] = x.shape;
  const [{ nodes }, depth] = [treeShape(branching), branching.length + 1];
  // Larger trees take longer chunks, which keeps the tables near the size of x.
  const chunk = sizeClass(nodes / 2, 32, 256);
  const [groups, chunks] = [batch * heads, Math.ceil(length / chunk)];
  const ints = { groups, length, dim, chunk, chunks, causal, reversed };
  const header = treeCode(branching) + sharedCode;

  let tables = gpu.zeros([chunks + 1, groups * nodes * (dim + 1)]);
  gpu.run({
    name: 'treeChunks',
    read: { x, leaves, terms },
    write: { tables },
    ints,
    threads: chunks * groups * depth * (dim + 1),
    code: header + chunksCode,
  });
  let next = gpu.output(tables.shape);
  for (let step = 1; step <= chunks; step *= 2) {
    gpu.run({
      name: 'treeScan',
      read: { tables, past: step === 1 ? past : undefined },
      write: { next },
      ints: { offset: (step * tables.size) / (chunks + 1) },
      threads: tables.size,
      code: doublingCode,
    });
    [tables, next] = [next, tables];
  }

  const read = { x, leaves, terms, tables };
  return {
    totals: () => tf.reshape(tf.slice(tables, chunks, 1), [batch, heads, nodes, dim + 1]),
    /** For each token, the sums along the path to its `own` leaf, each times its first term in `given`. */
    mix(own: tf.Tensor, given?: tf.Tensor): tf.Tensor {
      const out = gpu.output(x.shape);
      gpu.run({
        name: 'treeMix',
        read: { ...read, own, given },
        write: { out },
        ints,
        threads: out.size,
        code: header + mixCode,
      });
      return out;
    },
    /** [tokens, levels or nodes, 2]: each node's sum times the token's vector in `given`, and its last channel. */
    probe(own: tf.Tensor, given: tf.Tensor | undefined, everyNode: boolean): tf.Tensor {
      const out = gpu.output([own.size, everyNode ? nodes : depth, 2]);
      gpu.run({
        name: 'treeProbe',
        read: { ...read, own, given },
        write: { out },
        ints: { ...ints, everyNode },
        threads: out.size / 2,
        code: header + probeCode,
      });
      return out;
    },
  };
}

const shareCode = 'fn share(count: f32) -> f32 { return min(count, 1) / max(count, 1); }';

/** Scans the keys. `terms` holds alpha / count for each query and level, then that times `aligned`, which is dOut·mean. */
function scanKeys(gpu: Gpu, inputs: MeansInputs & { dOut?: tf.Tensor }, attrs: MeansAttrs) {
  const { v, alpha, past, queryLeaves, keyLeaves, dOut } = inputs;
  const [batch, heads, length] = v.shape;
  const keys = scanNodes(gpu, { x: v, leaves: keyLeaves, past, reversed: false }, attrs);
  const probed = keys.probe(queryLeaves, dOut, false);
  const [terms, aligned] = [gpu.output(probed.shape), gpu.output([length, batch, ...alpha.shape])];
  gpu.run({
    name: 'treeWeights',
    read: { probed, alpha },
    write: { terms, aligned },
    ints: { groups: batch * heads, heads, length, depth: alpha.size / heads },
    threads: aligned.size,
    code: `${shareCode}
      fn main(i: i32) {
        let level = i % u.depth;
        let group = i / u.depth / u.length;
        let part = share(probed[2 * i + 1]);
        let weight = alpha[group % u.heads * u.depth + level] * part;
        terms[2 * i] = weight;
        terms[2 * i + 1] = weight * probed[2 * i] * part;
        aligned[(i / u.depth % u.length * u.groups + group) * u.depth + level] = probed[2 * i] * part;
      }`,
  });
  return { keys, terms, aligned };
}

webgpu(TreeMeans, (inputs, attrs, gpu) => {
  const { keys, terms } = scanKeys(gpu, inputs, attrs);
  return [keys.mix(inputs.queryLeaves, terms), keys.totals()];
});

webgpu(TreeMeansGrad, (inputs, attrs, gpu) => {
  const { v, alpha, queryLeaves, keyLeaves, dOut } = inputs;
  const [batch, heads, length] = v.shape;
  const { keys, terms, aligned } = scanKeys(gpu, inputs, attrs);
  const queries = scanNodes(gpu, { x: dOut, leaves: queryLeaves, terms, reversed: true }, attrs);
  const gradients = [queries.mix(keyLeaves), sumRows(gpu, aligned, length, [batch, ...alpha.shape])];
  if (!attrs.learning) return gradients;

  /** A leaf's gradient is the sum of those of the nodes on its path. */
  const sumPaths = (probed: tf.Tensor, ofQueries: boolean) => {
    const dMember = gpu.output([...keyLeaves.shape, treeShape(attrs.branching).leaves]);
    gpu.run({
      name: 'treePaths',
      read: { probed, alpha },
      write: { dMember },
      ints: { heads, length, ofQueries },
      threads: dMember.size,
      code: `${treeCode(attrs.branching)} ${shareCode}
        fn main(i: i32) {
          let token = i / LEAVES;
          var sum = 0f;
          for (var level = 0; level < DEPTH; level++) {
            let at = 2 * (token * NODES + nodeOf(i % LEAVES, level));
            let weight = alpha[token / u.length % u.heads * DEPTH + level] * share(probed[at + 1]);
            sum += select(probed[at] - probed[at + 1], weight * probed[at], u.ofQueries != 0);
          }
          dMember[i] = sum;
        }`,
    });
    return dMember;
  };
  return [
    ...gradients,
    sumPaths(keys.probe(queryLeaves, dOut, true), true),
    sumPaths(queries.probe(keyLeaves, v, true), false),
  ];
});
