/** Keeps long work from holding the event loop. */
import { breathe } from './trainer';

const sliceMilliseconds = 10;
let sliceStart = 0;
let waiting = 0;
let turns: Promise<unknown> = Promise.resolve();

/**
 * Awaited between pieces of work, it lets other tasks run once a slice of time has passed. Concurrent calls go on one
 * in each turn of the event loop: released together, their pieces would add up to one long stall.
 */
export async function pace(): Promise<void> {
  if (waiting === 0 && Math.abs(performance.now() - sliceStart) < sliceMilliseconds) return;
  waiting++;
  turns = turns.then(breathe);
  await turns;
  waiting--;
  sliceStart = performance.now();
}
