/** Spans of time in classes that each cover half an octave. native/hstu/attention.cc and its shader have the same rule. */

export const gapClasses = 64;

/** The whole seconds at which the classes from 2 on begin: 1, 2, 3, 4, 6, 8, 12 and so on. */
export const gapEdges = [1, ...Array.from({ length: 30 }, (_, octave) => [2 << octave, 3 << octave]).flat()];

/** 0 is for NaN, which is unknown, and 1 for less than a second. */
export function gapClass(seconds: number): number {
  if (Number.isNaN(seconds)) return 0;
  const whole = Math.min(2 ** 31 - 1, Math.max(0, Math.floor(seconds)));
  const octave = 31 - Math.clz32(whole);
  return whole < 2 ? whole + 1 : 2 * octave + ((whole >> (octave - 1)) & 1) + 1;
}
