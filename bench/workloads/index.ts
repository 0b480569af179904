import type { Workload } from '../workload';
import { attention } from './attention';
import { attentionMemory } from './attention-memory';
import { decode } from './decode';
import { lmStep } from './lm-step';
import { matmul } from './matmul';
import { sasrec } from './sasrec';
import { soak } from './soak';

/** By the name given on the command line, in the order of a full run. */
export const workloads: Record<string, Workload> = {
  sasrec,
  attention,
  'attention-memory': attentionMemory,
  matmul,
  'lm-step': lmStep,
  decode,
  soak,
};
