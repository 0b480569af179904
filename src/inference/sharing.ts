/** Reads a batch of prompts chunk by chunk, so that the chunks that several begin with are read once. */
import type { Pace } from './pace';

type Ids = readonly number[];

export interface Forkable<State> {
  /** An independent state that has read the same. */
  fork(): State;
  dispose(): void;
}

export interface SharedReading<State> {
  /** Each prompt's chunks. */
  chunks: readonly (readonly Ids[])[];
  read(state: State, chunk: Ids, pace: Pace): Promise<void>;
  /** Is lent the state that has read all of a prompt's chunks, and must leave it as it was. */
  finish(state: State, prompt: number): Promise<void>;
}

/** The items that have the same tokens, in the order of each group's first. */
export function groupedBy<Item>(items: Iterable<Item>, tokensOf: (item: Item) => Ids): Item[][] {
  const groups = new Map<string, Item[]>();
  for (const item of items) {
    const key = tokensOf(item).join();
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return [...groups.values()];
}

/** `tokens` in pieces of `size`, the first of which has `extra` more. */
export function chunksOf(tokens: Ids, size: number, extra = 0): Ids[] {
  const chunks: Ids[] = [];
  for (let from = 0, to = extra + size; from < tokens.length; from = to, to += size)
    chunks.push(tokens.slice(from, to));
  return chunks;
}

/** Each prompt gets what it would alone. This disposes `start`, which has read nothing. */
export async function readShared<State extends Forkable<State>>(
  start: State,
  { chunks, read, finish }: SharedReading<State>,
  pace: Pace,
): Promise<void> {
  const total = chunks.flat().reduce((sum, { length }) => sum + length, 0);
  let done = 0;
  const advance = async (state: State, group: readonly number[], depth: number) => {
    const chunk = chunks[group[0]][depth];
    const from = done;
    done += group.length * chunk.length;
    await read(state, chunk, pace.part(from, done, total));
  };
  const walk = async (state: State, prompts: readonly number[], from: number): Promise<void> => {
    try {
      for (let [group, depth] = [prompts, from]; group.length > 0; depth++) {
        if (depth > 0) await advance(state, group, depth - 1);
        for (const i of group) if (chunks[i].length === depth) await finish(state, i);
        const longer = group.filter((i) => chunks[i].length > depth);
        const ways = groupedBy(longer, (i) => chunks[i][depth]);
        group = ways.pop() ?? [];
        for (const way of ways) await walk(state.fork(), way, depth + 1);
      }
    } finally {
      state.dispose();
    }
  };
  await walk(start, [...chunks.keys()], 0);
}
