/**
 * Which items are on the rise. Training weighs all of a history alike, but what is asked for is the item after its end, and
 * the ends of histories hold more of the newer items. This needs no times.
 */

/** Each event counts for this share of the one after it. */
const decay = 0.6;
/** Added to both sides of the ratio, so that a few events make no trend. */
const prior = 6;

/** [items]: how often each occurred near the end of a sequence. */
export function countEnds(itemCount: number, sequences: readonly Int32Array[]): Float32Array {
  const ends = new Float64Array(itemCount);
  for (const sequence of sequences)
    for (let at = sequence.length - 1, weight = 1; at >= 0 && weight > 1e-6; at--, weight *= decay)
      ends[sequence[at]] += weight;
  return Float32Array.from(ends);
}

/** [items]: the log of an item's `ends` over those that its `totals` would lead one to expect. */
export function trendsOf(ends: Float32Array, totals: Float32Array): Float32Array {
  const sum = (values: Float32Array) => values.reduce((a, b) => a + b, 0);
  const share = sum(ends) / Math.max(1, sum(totals));
  return ends.map((count, item) => Math.log((count + prior) / (share * totals[item] + prior)));
}
