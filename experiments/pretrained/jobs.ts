/** Measurements that each run in a process of their own, and are kept in a log so that none is repeated. */
import { execFileSync } from 'node:child_process';
import { appendFileSync, existsSync, readFileSync } from 'node:fs';
import type { GeneratedPiece } from '../../src';

export type Logged<Job, Result> = Result & { job: Job; peakBytes: number };

/** What `script MODEL --job JOB` printed, now or earlier. Without a model, only what is in the log. */
export function resultOf<Job, Result>(script: string, log: string, job: Job, model?: string) {
  const lines = existsSync(log) ? readFileSync(log, 'utf8').split('\n').filter(Boolean) : [];
  const key = JSON.stringify(job);
  const known = lines
    .map((line): Logged<Job, Result> => JSON.parse(line))
    .find((one) => JSON.stringify(one.job) === key);
  if (known || !model) return known;
  const line = execFileSync(process.execPath, [...process.execArgv, script, model, '--job', key], { encoding: 'utf8' });
  appendFileSync(log, line);
  return JSON.parse(line) as Logged<Job, Result>;
}

/** The other side of `resultOf`. */
export function printResult(job: unknown, result: object): void {
  console.log(JSON.stringify({ job, peakBytes: 1024 * process.resourceUsage().maxRSS, ...result }));
}

/** Gives a function that stops the watch, and says the longest that a timer, and so an abort, had to wait. */
export function watchStalls(): () => number {
  let [ticked, stall] = [performance.now(), 0];
  const tick = () => {
    stall = Math.max(stall, performance.now() - ticked);
    ticked = performance.now();
  };
  const timer = setInterval(tick, 1);
  return () => {
    clearInterval(timer);
    tick();
    return stall / 1000;
  };
}

/** Runs a generation. `laterSeconds` is for one step of the whole batch. */
export async function timed(generate: () => AsyncIterable<GeneratedPiece>) {
  const [started, longestStall] = [performance.now(), watchStalls()];
  const times: number[] = [];
  for await (const { sequence, id } of generate())
    if (sequence === 0 && id !== undefined) times.push(performance.now());
  return {
    firstSeconds: (times[0] - started) / 1000,
    laterSeconds: (times[times.length - 1] - times[0]) / (times.length - 1) / 1000,
    stallSeconds: longestStall(),
  };
}
