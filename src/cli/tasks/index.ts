import type { AnyModel } from '../../index';
import { classify } from './classify';
import { rec } from './rec';
import type { Task } from './task';
import { lm, mlm } from './text';

export type TaskName = 'rec' | 'lm' | 'mlm' | 'classify';
export const tasks: Record<TaskName, Task> = { rec, lm, mlm, classify };

export function taskFor({ kind }: AnyModel): TaskName {
  const name = (Object.keys(tasks) as TaskName[]).find((name) => tasks[name].kinds.includes(kind));
  if (!name) throw new Error(`The command line cannot work with a ${kind}. Use the API.`);
  return name;
}
