import type { Workload } from '../workload';
import { attention } from './attention';
import { attentionMemory } from './attention-memory';
import { decode } from './decode';
import { lisa, lisaLengths, lisaOnline } from './lisa';
import { lmStep } from './lm-step';
import { matmul } from './matmul';
import { mra, nystrom } from './mra-nystrom';
import { prescoring } from './prescoring';
import { reformer } from './reformer';
import { sada } from './sada';
import { sasrec } from './sasrec';
import { soak } from './soak';
import { star } from './star';
import { sparsePrefill } from './stem-flash-prefill-anchor';
import { treeformerAttention } from './treeformer';
import { vcc, vccLengths, vccMemory } from './vcc';
import { zeta, zetaCrossover } from './zeta';

/** By the name given on the command line, in the order of a full run. */
export const workloads: Record<string, Workload> = {
  sasrec,
  attention,
  'attention-memory': attentionMemory,
  matmul,
  'lm-step': lmStep,
  decode,
  sada,
  reformer,
  treeformer: treeformerAttention,
  zeta,
  'zeta-crossover': zetaCrossover,
  nystrom,
  mra,
  star,
  prescoring,
  vcc,
  'vcc-memory': vccMemory,
  'vcc-lengths': vccLengths,
  'sparse-prefill': sparsePrefill,
  soak,
  lisa,
  'lisa-lengths': lisaLengths,
  'lisa-online': lisaOnline,
};
