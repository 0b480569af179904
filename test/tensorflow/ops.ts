/**
 * The TensorFlow ops that the stand-in binding knows, with the limits of their definitions in TensorFlow 2.9, which
 * is what tfjs-node links. The arithmetic is that of the stock cpu backend. An op that is not listed is an error.
 */
import assert from 'node:assert/strict';
import * as tf from '@tensorflow/tfjs';

const FLOAT = ['float32'];
const NUMBER = ['float32', 'int32'];
const BOOL = ['bool'];
const ANY = ['float32', 'int32', 'bool'];

const list = (x) => Array.from(x.dataSync());
const one = (x) => x.dataSync()[0];

/** TensorFlow converts nothing: the first `count` inputs must all have the type that the attribute declares. */
function typed(types, count, run, attribute = 'T') {
  return (inputs, attrs) => {
    const type = attrs[attribute] ?? inputs[0].dtype;
    assert(types.includes(type), `it is not defined for ${type}`);
    for (const { dtype } of inputs.slice(0, count)) assert.equal(dtype, type, `it expects ${type}, but got ${dtype}`);
    return run(inputs, attrs);
  };
}

/** Neighbouring axes that broadcast the same way are merged, and at most five may remain. */
function checkBroadcast(a, b) {
  const rank = Math.max(a.rank, b.rank);
  const kinds = Array.from({ length: rank }, (_, i) => [a, b].map(({ shape }) => (shape.at(-1 - i) ?? 1) === 1).join());
  const merged = kinds.filter((kind) => kind !== 'true,true').filter((kind, i, all) => kind !== all[i - 1]);
  assert(merged.length <= 5, `it cannot broadcast [${a.shape}] with [${b.shape}]`);
}

function checkIndices(indices, sizes) {
  assert.equal(indices.dtype, 'int32');
  list(indices).forEach((index, i) => {
    assert(index >= 0 && index < sizes[i % sizes.length], `the index ${index} is out of range`);
  });
}

const lower = (name) => name[0].toLowerCase() + name.slice(1);
const family = (names, make) =>
  Object.fromEntries(names.split(' ').map((name) => [name, make(Reflect.get(tf, lower(name)))]));
const unary = (types) => (op) => typed(types, 1, ([x]) => op(x));
const binary = (types) => (op) =>
  typed(types, 2, ([a, b]) => {
    checkBroadcast(a, b);
    return op(a, b);
  });
const reduction = (types) => (op) => typed(types, 1, ([x, axes], attrs) => op(x, list(axes), attrs.keep_dims));
const upToRank = (rank, run) =>
  typed(ANY, 1, (inputs) => {
    assert(inputs[0].rank <= rank, `it takes at most ${rank} axes`);
    return run(inputs);
  });

export const ops = {
  ...family('Exp Expm1 Log Log1p Sqrt Rsqrt Sigmoid Softplus Tanh Erf Sin Cos Floor Ceil', unary(FLOAT)),
  ...family('IsFinite IsInf Reciprocal Softmax', unary(FLOAT)),
  ...family('Abs Neg Sign Square Round Relu', unary(NUMBER)),
  ...family('ZerosLike OnesLike', unary(ANY)),
  ...family('Add Sub Mul FloorDiv Pow Maximum Minimum SquaredDifference', binary(NUMBER)),
  ...family('Less LessEqual Greater GreaterEqual', binary(NUMBER)),
  ...family('Equal NotEqual', binary(ANY)),
  ...family('LogicalAnd LogicalOr', binary(BOOL)),
  ...family('Sum Prod Max Min Mean', reduction(NUMBER)),
  ...family('Any All', reduction(BOOL)),
  ...family('ArgMax ArgMin', (op) => typed(NUMBER, 1, ([x, axis]) => op(x, one(axis)))),
  ...family('Cumsum Cumprod', (op) =>
    typed(NUMBER, 1, ([x, axis], { exclusive, reverse }) => op(x, (one(axis) + x.rank) % x.rank, exclusive, reverse)),
  ),
  IsNan: unary(FLOAT)(tf.isNaN),
  LogicalNot: unary(BOOL)(tf.logicalNot),
  RealDiv: binary(FLOAT)(tf.div),
  FloorMod: binary(NUMBER)(tf.mod),
  AddN: typed(NUMBER, Infinity, (inputs) => tf.addN(inputs)),
  BatchMatMulV2: typed(FLOAT, 2, ([a, b], attrs) => tf.matMul(a, b, attrs.adj_x, attrs.adj_y)),
  Cast: typed(ANY, 1, ([x], { DstT }) => tf.cast(x, DstT), 'SrcT'),
  ConcatV2: typed(ANY, -1, (inputs) => {
    assert(inputs.length > 2, 'it takes at least two tensors');
    return tf.concat(inputs.slice(0, -1), one(inputs.at(-1)));
  }),
  ExpandDims: ([x, axis]) => tf.expandDims(x, one(axis)),
  Fill: ([shape, value]) => tf.fill(list(shape), one(value), value.dtype),
  GatherV2([x, indices, axis], attrs) {
    assert.equal(attrs.Tparams, x.dtype);
    checkIndices(indices, [x.shape.at(one(axis))]);
    return tf.gather(x, indices, one(axis), attrs.batch_dims);
  },
  GatherNd([x, indices]) {
    checkIndices(indices, x.shape.slice(0, indices.shape.at(-1)));
    return tf.gatherND(x, indices);
  },
  OneHot: ([ids, depth, on, off]) => tf.oneHot(ids, one(depth), one(on), one(off), on.dtype),
  Pack: typed(ANY, Infinity, (inputs, { axis }) => tf.stack(inputs, axis)),
  PadV2: upToRank(6, ([x, paddings, value]) => tf.pad(x, paddings.arraySync(), one(value))),
  Range: typed(NUMBER, 3, (inputs) => tf.range(...inputs.map(one), inputs[0].dtype), 'Tidx'),
  Reshape: ([x, shape]) => tf.reshape(x, list(shape)),
  ReverseV2: upToRank(8, ([x, axes]) => tf.reverse(x, list(axes))),
  ScatterNd([indices, updates, shape]) {
    const depth = indices.shape.at(-1);
    assert(NUMBER.includes(updates.dtype), `it is not defined for ${updates.dtype}`);
    assert.deepEqual(updates.shape, [...indices.shape.slice(0, -1), ...list(shape).slice(depth)]);
    checkIndices(indices, list(shape).slice(0, depth));
    return tf.scatterND(indices, updates, list(shape));
  },
  Select([condition, a, b], { T }) {
    assert.deepEqual([condition.dtype, a.dtype, b.dtype], ['bool', T, T]);
    assert.deepEqual([condition.shape, b.shape], [a.shape, a.shape], 'it does not broadcast');
    return tf.where(condition, a, b);
  },
  Slice: upToRank(7, ([x, begin, size]) => tf.slice(x, list(begin), list(size))),
  SplitV: typed(ANY, 1, ([x, sizes, axis]) => tf.split(x, list(sizes), one(axis))),
  Tile: upToRank(7, ([x, multiples]) => tf.tile(x, list(multiples))),
  TopKV2: typed(NUMBER, 1, ([x, k], { sorted }) => Object.values(tf.topk(x, one(k), sorted))),
  Transpose: upToRank(8, ([x, order]) => tf.transpose(x, list(order))),
  Unpack: typed(ANY, 1, ([x], { axis }) => tf.unstack(x, axis)),
  UnsortedSegmentSum: typed(NUMBER, 1, ([x, ids, count]) => tf.unsortedSegmentSum(x, ids, one(count))),
};
