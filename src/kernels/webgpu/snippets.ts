/** WGSL that several shaders share. Put a snippet in front of a program's code. */
import type { DropoutAttrs } from '../definitions/dropout';

/** The least power of two that is at least `size`, within bounds. Sizes in one class share a pipeline. */
export function sizeClass(size: number, least: number, most: number): number {
  return Math.min(most, Math.max(least, 2 ** Math.ceil(Math.log2(size))));
}

/**
 * Defines `fn NAME(value: TYPE, lane: i32) -> TYPE`, which every lane must call. It combines the values of each `width`
 * consecutive lanes (a power of two) and gives all of them the result.
 * @param combine An expression in `a` and `b`.
 */
export function reduction(name: string, type = 'f32', combine = 'a + b', width = 'LANES'): string {
  return `
    var<workgroup> ${name}Parts: array<${type}, LANES>;
    fn ${name}(value: ${type}, lane: i32) -> ${type} {
      workgroupBarrier();
      ${name}Parts[lane] = value;
      workgroupBarrier();
      let place = lane % ${width};
      for (var reach = ${width} / 2; reach > 0; reach /= 2) {
        if (place < reach) {
          let a = ${name}Parts[lane];
          let b = ${name}Parts[lane + reach];
          ${name}Parts[lane] = ${combine};
        }
        workgroupBarrier();
      }
      return ${name}Parts[lane - place];
    }`;
}

/**
 * Defines `fn NAME(value: TYPE, lane: i32) -> TYPE`, which every lane must call: the inclusive scan over the workgroup.
 * Afterwards `NAMEParts[LANES - 1]` holds the total.
 * @param combine An expression in `a`, the earlier, and `b`.
 */
export function scan(name: string, type = 'f32', combine = 'a + b'): string {
  return `
    var<workgroup> ${name}Parts: array<${type}, LANES>;
    fn ${name}(value: ${type}, lane: i32) -> ${type} {
      var b = value;
      for (var reach = 1; ; reach *= 2) {
        workgroupBarrier();
        ${name}Parts[lane] = b;
        workgroupBarrier();
        if (reach >= LANES) { break; }
        if (lane >= reach) {
          let a = ${name}Parts[lane - reach];
          b = ${combine};
        }
      }
      return b;
    }`;
}

/** The `ints` that `dropoutCode` reads. */
export function dropoutInts({ rate, seed }: DropoutAttrs) {
  return { dropoutThreshold: Math.min(Math.round(rate * 2048), 2047), dropoutSeed: seed };
}

/** `dropoutFactor(dropoutRow(i), dropoutColumn(j))` is the mask of `composite/dropout.ts`, in whole numbers. */
export const dropoutCode = `
  fn mix32(value: u32) -> u32 {
    var x = (value ^ (value >> 16)) * 0x85ebca6bu;
    x = (x ^ (x >> 13)) * 0xc2b2ae35u;
    return x ^ (x >> 16);
  }
  fn dropoutKey(seed: i32, counter: i32) -> vec3u {
    let bits = mix32(mix32(u32(counter) + 0x9e3779b9u) ^ u32(seed));
    return vec3u(bits, bits >> 11, mix32(bits));
  }
  fn dropoutRow(i: i32) -> vec3u { return dropoutKey(u.dropoutSeed, i); }
  fn dropoutColumn(j: i32) -> vec3u { return dropoutKey(~u.dropoutSeed, j); }
  fn dropoutFactor(a: vec3u, b: vec3u) -> f32 {
    let level = i32((a.x * b.x + a.y * b.y + a.z + b.z) & 2047u);
    return select(2048.0 / f32(2048 - u.dropoutThreshold), 0.0, level < u.dropoutThreshold);
  }`;
