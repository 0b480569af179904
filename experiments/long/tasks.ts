import { code } from './code';
import { recall } from './recall';
import type { Task } from './task';

export const tasks: Record<string, Task> = {
  'recall-4k': recall(4096),
  'recall-16k': recall(16384),
  'code-4k': code(4096),
  'code-16k': code(16384),
};
