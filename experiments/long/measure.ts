/** One row of one task: training for a set time, then quality and the time of inference. */
import type { Part, Row, Task } from './task';

export interface Run {
  row: Row;
  seed: number;
  part: Part;
  seconds: number;
}

export interface Measured {
  quality: number;
  steps: number[];
  trainingSeconds: number;
  inferenceSeconds: number;
}

const now = () => performance.now() / 1000;
const median = (values: number[]) => values.toSorted((a, b) => a - b)[values.length >> 1];

export async function measure(task: Task, { row, seed, part, seconds }: Run): Promise<Measured> {
  const learner = (await task.prepare())(row, seed);
  const steps: number[] = [];
  const started = now();
  for (const [stage, share] of task.stages.entries()) steps.push(await learner.train(stage, share * seconds));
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
