/** One row of one task: training for a set time, then quality and the time of inference. */
import type { Learner, Part, Row, Task } from './task';

export interface Run {
  row: Row;
  seed: number;
  part: Part;
  seconds: number;
  /** Counts the process's processor time. That lets settings be tried on a busy machine, but gives no figure to quote. */
  busy?: boolean;
}

export interface Measured {
  quality: number;
  steps: number[];
  trainingSeconds: number;
  inferenceSeconds: number;
}

type Clock = () => number;
const wallClock: Clock = () => performance.now() / 1000;
const processorClock: Clock = () => (process.cpuUsage().user + process.cpuUsage().system) / 1e6;

const median = (values: number[]) => values.toSorted((a, b) => a - b)[values.length >> 1];

/** A schedule must know its last step, so a model that is then thrown away finds out how long a step takes. */
async function stepSeconds(learner: Learner, stage: number, seconds: number, now: Clock): Promise<number> {
  // The first steps are slow, while JavaScript is being compiled.
  for (let steps = 3, started = now(); ; steps *= 2) {
    const times: number[] = [];
    await learner.train(stage, steps, () => times.push(now()));
    if (now() - started > Math.max(1, seconds / 10)) return median(times.slice(1).map((time, i) => time - times[i]));
  }
}

export async function measure(task: Task, { row, seed, part, seconds, busy }: Run): Promise<Measured> {
  const now = busy ? processorClock : wallClock;
  const create = await task.prepare();
  const trial = create(row, seed);
  const steps: number[] = [];
  for (const [stage, share] of task.stages.entries()) {
    const time = share * seconds;
    steps.push(Math.max(1, Math.round(time / (await stepSeconds(trial, stage, time, now)))));
  }
  trial.dispose();

  const learner = create(row, seed);
  const started = now();
  for (const [stage, count] of steps.entries()) await learner.train(stage, count, () => {});
  const trainingSeconds = now() - started;

  const quality = await learner.quality(part);
  const infer = learner.inference();
  const times: number[] = [];
  for (const from = now(); times.length < 3 || (times.length < 25 && now() - from < 0.6); ) {
    const before = now();
    await infer();
    times.push(now() - before);
  }
  learner.dispose();
  return { quality, steps, trainingSeconds, inferenceSeconds: median(times) };
}
