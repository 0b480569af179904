/** The processes of one job. This is all that the library knows of MPI, and a process on its own is a job of one. */
import { messageOf } from '../../data/options';

/**
 * Every rank must make the same calls in the same order, and each call returns once all have made it. `purpose` says
 * in words what a call is for: ranks that give different ones have parted ways, and get an error instead of a hang.
 */
export interface World {
  /** Counted from 0. */
  readonly rank: number;
  readonly size: number;
  /** What this rank has put into calls so far. */
  readonly bytes: number;
  /** Replaces each value by its sum over the ranks. */
  sum(purpose: string, values: Float32Array): void;
  /** Each rank's bytes, in the order of the ranks. Their lengths may differ, and each starts at a multiple of 4. */
  gather(purpose: string, bytes: Uint8Array): Uint8Array[];
}

export const alone: World = { rank: 0, size: 1, bytes: 0, sum() {}, gather: (_, bytes) => [bytes] };

let current = () => alone;

/** @param find May throw, to say why this process could not join its job. */
export function setWorld(find: () => World): void {
  current = find;
}

export const world = (): World => current();

export interface RankInfo {
  /** This process's place in the job, counted from 0. */
  rank: number;
  /** The number of processes: 1, unless `mpirun` started this one. */
  ranks: number;
  /** The bytes that this rank has handed to MPI so far. */
  bytes: number;
}

/** Where this process stands under `mpirun`, so that a script can print its results once. */
export function rankInfo(): RankInfo {
  const { rank, size, bytes } = world();
  return { rank, ranks: size, bytes };
}

/** The memory of a typed array, to be gathered. */
export const bytesOf = (values: ArrayBufferView = new Uint8Array()): Uint8Array =>
  new Uint8Array(values.buffer, values.byteOffset, values.byteLength);

/** Each rank's value, which must be JSON apart from numbers that are not finite. */
export function gatherValues<T>(purpose: string, value: T, among = world()): T[] {
  if (among.size === 1) return [value];
  const pack = (_: string, x: unknown) => (typeof x === 'number' && !Number.isFinite(x) ? { nonFinite: `${x}` } : x);
  const unpack = (_: string, x: { nonFinite?: string } | null) => (x?.nonFinite ? Number(x.nonFinite) : x);
  return among
    .gather(purpose, new TextEncoder().encode(JSON.stringify({ value }, pack)))
    .map((bytes) => JSON.parse(new TextDecoder().decode(bytes), unpack).value);
}

/** Each figure added up over the ranks, in double precision. */
export function sumFigures(purpose: string, figures: readonly number[]): number[] {
  return gatherValues(purpose, [...figures]).reduce((sums, more) => sums.map((sum, i) => sum + more[i]));
}

export function onAnyRank(purpose: string, condition: boolean, among = world()): boolean {
  return gatherValues(purpose, condition, among).includes(true);
}

/** Runs `work` on rank 0 while the others wait, so that none reads what it is writing. All get its outcome. */
export async function onFirstRank<T>(purpose: string, work: () => Promise<T>): Promise<T> {
  gatherValues(purpose, null);
  const [own] = world().rank === 0 ? await Promise.allSettled([work()]) : [];
  const outcome = own?.status === 'rejected' ? { failure: messageOf(own.reason) } : { value: own?.value };
  const [{ failure, value }] = gatherValues(purpose, outcome);
  if (failure === undefined) return value as T;
  throw own?.status === 'rejected' ? own.reason : new Error(`Rank 0 failed at ${purpose}: ${failure}`);
}

/** Throws on every rank unless all give the same facts. Each is named by what it describes, in the plural. */
export function requireAgreement(purpose: string, facts: Record<string, unknown>): void {
  const all = gatherValues(purpose, facts);
  for (const name of Object.keys(facts)) {
    const odd = all.findIndex((theirs) => JSON.stringify(theirs[name]) !== JSON.stringify(all[0][name]));
    if (odd > 0) {
      throw new Error(
        `Ranks 0 and ${odd} have different ${name} for ${purpose}. Give every rank the same, or set LONGSPAN_MPI=off to let each work alone.`,
      );
    }
  }
}

/** Where this rank's even part of `count` things starts and ends. */
export function ownRange(count: number): [number, number] {
  const { rank, size } = world();
  return [Math.ceil((rank * count) / size), Math.ceil(((rank + 1) * count) / size)];
}
