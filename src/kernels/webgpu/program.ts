/** The description of one dispatch, and the WGSL that is put around its code. */
import * as tf from '../tf';

/** A float tensor that the shader sees as `array<u32>`. */
interface Bits {
  bitsOf: tf.Tensor;
}

/** Binds floats by their bit patterns, which is the only defined way to read or write one that is not finite. */
export const asBits = (tensor: tf.Tensor): Bits => ({ bitsOf: tensor });

type Tensors = Record<string, tf.Tensor | Bits | undefined>;

/**
 * Each tensor is a flat array under its key: `f32` for float32, `i32` for int32 and bool. Each also gets a constant
 * `has_NAME`. One that is undefined takes no binding, and stands as a private `array<f32, 1>` so that the code still
 * compiles: write `i32(NAME[i])` for optional indices.
 */
export type Program = {
  /** For error messages. */
  name: string;
  code: string;
  read?: Tensors;
  /** These can be read as well. None may share its memory with another tensor of the program. */
  write?: Tensors;
  /**
   * Scatter-add: `add_NAME(index, value)` may be called by any number of lanes. Float sums come in no fixed order.
   * An int32 tensor is an `array<atomic<i32>>`, and its `add_NAME` returns the earlier value.
   */
  add?: Record<string, tf.Tensor | undefined>;
  /** `u.NAME: i32`. A boolean is 0 or 1, and a 32-bit seed keeps its bits. */
  ints?: Record<string, number | boolean>;
  /** `u.NAME: f32` */
  floats?: Record<string, number>;
  /** The size of a workgroup, `LANES` in the code. The default is 64. */
  lanes?: number;
} & (
  | {
      /** Runs `fn main(index: i32)` for each index below this, which may be any number. No barriers. */
      threads: number;
    }
  | {
      /** Runs `fn main(group: i32, lane: i32)` in this many workgroups, which may be any number. */
      groups: number;
    }
);

export interface Binding {
  tensor: tf.Tensor;
  writable: boolean;
}

export const lanesOf = (program: Program) => program.lanes ?? 64;

const prelude = `
const LOWEST = -1e30f;
const MINUS_INFINITY_BITS = 0xff800000u;
fn isFiniteBits(bits: u32) -> bool { return (bits & 0x7f800000u) != 0x7f800000u; }
/** The float with these bits, or LOWEST for -Infinity. */
fn floatOrLowest(bits: u32) -> f32 { return bitcast<f32>(select(bits, bitcast<u32>(LOWEST), bits == MINUS_INFINITY_BITS)); }
fn ceilDiv(a: i32, b: i32) -> i32 { return (a + b - 1) / b; }`;

function adder(name: string, tensor: tf.Tensor | undefined): string {
  if (!tensor) return `fn add_${name}(index: i32, value: f32) {}`;
  if (tensor.dtype !== 'float32')
    return `fn add_${name}(index: i32, value: i32) -> i32 { return atomicAdd(&${name}[index], value); }`;
  return `fn add_${name}(index: i32, value: f32) {
    var seen = atomicLoad(&${name}[index]);
    loop {
      let swap = atomicCompareExchangeWeak(&${name}[index], seen, bitcast<i32>(bitcast<f32>(seen) + value));
      if (swap.exchanged) { break; }
      seen = swap.old_value;
    }
  }`;
}

/** The whole shader, and its tensors in binding order from 1 on. Binding 0 holds `uniformsOf(program)`. */
export function assemble(program: Program): { source: string; bindings: Binding[] } {
  const bindings: Binding[] = [];
  const lines = [program.code, prelude, `const LANES = ${lanesOf(program)};`];
  for (const role of ['read', 'write', 'add'] as const) {
    for (const [name, given] of Object.entries(program[role] ?? {})) {
      const tensor = given instanceof tf.Tensor ? given : given?.bitsOf;
      lines.push(`const has_${name} = ${Boolean(tensor)};`);
      if (role === 'add') lines.push(adder(name, tensor));
      if (!tensor) {
        lines.push(`var<private> ${name}: array<f32, 1>;`);
        continue;
      }
      const plain = tensor.dtype === 'float32' ? 'f32' : 'i32';
      const element = role === 'add' ? 'atomic<i32>' : given === tensor ? plain : 'u32';
      const access = role === 'read' ? 'read' : 'read_write';
      bindings.push({ tensor, writable: role !== 'read' });
      lines.push(`@group(0) @binding(${bindings.length}) var<storage, ${access}> ${name}: array<${element}>;`);
    }
  }
  const fields = (values: object | undefined, type: string) =>
    Object.keys(values ?? {}).map((key) => `${key}: ${type}`);
  lines.push(`
    struct Uniforms { ${['gridSize: u32', ...fields(program.ints, 'i32'), ...fields(program.floats, 'f32')].join(', ')} }
    @group(0) @binding(0) var<uniform> u: Uniforms;
    @compute @workgroup_size(LANES)
    fn entryPoint(
      @builtin(workgroup_id) id: vec3u, @builtin(num_workgroups) grid: vec3u, @builtin(local_invocation_index) lane: u32
    ) {
      let index = ${'groups' in program ? 'id.y * grid.x + id.x' : '(id.y * grid.x + id.x) * LANES + lane'};
      if (index < u.gridSize) { main(i32(index)${'groups' in program ? ', i32(lane)' : ''}); }
    }`);
  return { source: lines.join('\n'), bindings };
}

export function uniformsOf(program: Program): ArrayBuffer {
  const ints = ['groups' in program ? program.groups : program.threads, ...Object.values(program.ints ?? {})];
  const floats = Object.values(program.floats ?? {});
  const data = new ArrayBuffer(16 * Math.ceil((ints.length + floats.length) / 4));
  new Int32Array(data).set(ints.map(Number));
  new Float32Array(data).set(floats, ints.length);
  return data;
}
