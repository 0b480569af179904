/** A stand-in for tfjs-node's compiled binding, which is the only part of that package that does not run here. */
import assert from 'node:assert/strict';
import * as tf from '@tensorflow/tfjs';
import { ops } from './ops';

const codes = { float32: 1, int32: 3, bool: 10 };
const arrays = { float32: Float32Array, int32: Int32Array, bool: Uint8Array };
const dtypeOf = (code) => Object.keys(codes).find((dtype) => codes[dtype] === code);
const attributes = { TF_ATTR_STRING: 0, TF_ATTR_INT: 1, TF_ATTR_FLOAT: 2, TF_ATTR_BOOL: 3, TF_ATTR_TYPE: 4 };

/** `tf.setBackend` is asynchronous, and this happens inside a kernel. */
function onCpu(compute) {
  const engine = tf.engine();
  const { backendName, backendInstance } = engine;
  Object.assign(engine, { backendName: 'cpu', backendInstance: tf.findBackend('cpu') });
  try {
    return tf.tidy(compute);
  } finally {
    Object.assign(engine, { backendName, backendInstance });
  }
}

export function standInBinding({ gpu }) {
  const handles = new Map();
  let nextId = 0;
  const held = (id) => handles.get(id) ?? assert.fail(`There is no tensor ${id}.`);

  const binding = {
    ...attributes,
    TF_FLOAT: codes.float32,
    TF_INT32: codes.int32,
    TF_BOOL: codes.bool,
    handles,
    /** How often a tensor has been copied from the device. */
    reads: 0,
    isUsingGpuDevice: () => gpu,
    createTensor(shape, code, values) {
      const dtype = dtypeOf(code);
      assert(values instanceof arrays[dtype], `A ${dtype} tensor cannot be made from a ${values.constructor.name}.`);
      assert.equal(values.length, tf.util.sizeFromShape(shape));
      handles.set(nextId, { shape: [...shape], dtype, values: values.slice() });
      return nextId++;
    },
    deleteTensor: (id) => held(id) && handles.delete(id),
    tensorDataSync(id) {
      binding.reads++;
      return held(id).values.slice();
    },
    executeOp(name, given, ids, outputs) {
      assert(ops[name], `The stand-in binding lacks ${name}. Add it, with its limits, to test/tensorflow/ops.ts.`);
      const attrs = {};
      for (const { name: key, type, value } of given) {
        assert(value !== undefined && value !== null, `${name}: the attribute ${key} has no value.`);
        attrs[key] = type === attributes.TF_ATTR_TYPE ? dtypeOf(value) : value;
      }
      const results = [];
      onCpu(() => {
        const inputs = ids.map(held).map(({ values, shape, dtype }) => tf.engine().makeTensor(values, shape, dtype));
        try {
          for (const y of [ops[name](inputs, attrs)].flat()) {
            const dtype = codes[y.dtype];
            const id = binding.createTensor(y.shape, dtype, arrays[y.dtype].from(y.dataSync()));
            results.push({ id, shape: [...y.shape], dtype });
          }
        } catch (error) {
          error.message = `${name}(${inputs.map(({ dtype, shape }) => `${dtype}[${shape}]`).join(', ')}): ${error.message}`;
          throw error;
        }
      });
      assert.equal(results.length, outputs);
      return results;
    },
  };
  return binding;
}
