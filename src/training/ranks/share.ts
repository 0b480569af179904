/** How one batch is cut among ranks. */
import { deriveSeed, Random } from '../../data/random';

/** Which of `parts` pieces of a batch a rank trains on. The batch has at least that many examples. */
export interface Share {
  index: number;
  parts: number;
}

export const wholeBatch: Share = { index: 0, parts: 1 };

/**
 * Where a share starts and ends among examples of these lengths. Every rank waits for the slowest, so the cuts even
 * out tokens rather than examples. No share is empty.
 */
function shareRange(lengths: readonly number[], { index, parts }: Share): [number, number] {
  const total = lengths.reduce((a, b) => a + b, 0);
  let [start, end, before] = [0, 0, 0];
  for (let part = 0; part <= index; part++) {
    const [goal, limit] = [(total * (part + 1)) / parts, lengths.length - (parts - 1 - part)];
    start = end;
    do before += lengths[end++];
    while (end < limit && before + lengths[end] / 2 <= goal);
  }
  return [start, end];
}

/**
 * A share's examples, the first one's place in the batch, and the stream for the rest of its draws. Without dropout
 * that is the batch's own, so that ranks draw what one process would. With it each rank has another, or all would drop
 * the same places.
 * @param batch Made whole by every rank, since its crops and masks come from one stream.
 */
export function takeShare<Example>(
  batch: readonly Example[],
  lengthOf: (example: Example) => number,
  { share, random }: { share: Share; random: Random },
  { dropout, attentionDropout }: { dropout: number; attentionDropout: number },
): { examples: Example[]; start: number; random: Random } {
  const [start, end] = shareRange(batch.map(lengthOf), share);
  const apart = share.parts > 1 && dropout + attentionDropout > 0;
  return {
    examples: batch.slice(start, end),
    start,
    random: apart ? new Random(deriveSeed(random.bits(), 'rank', share.index)) : random,
  };
}
