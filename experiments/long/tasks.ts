import { code } from './code';
import { exercises } from './exercises';
import { imdb } from './imdb';
import { lookup } from './lookup';
import { recall } from './recall';
import type { Task } from './task';

export const tasks: Record<string, Task> = {
  'recall-4k': recall(4096),
  'recall-16k': recall(16384),
  'lookup-4k': lookup(4096),
  'code-4k': code(4096),
  imdb,
  exercises,
};
