import type { Workload } from '../workload';
import { attention } from './attention';
import { attentionMemory } from './attention-memory';
import { decode } from './decode';
import { decodeTypes } from './decode-types';
import { lengths } from './lengths';
import { lisa, lisaCatalogue, lisaLengths, lisaOnline } from './lisa';
import { llama } from './llama';
import { lmStep } from './lm-step';
import { longPresets } from './long-presets';
import { lora } from './lora';
import { matmul } from './matmul';
import { mminference } from './mminference';
import { mra, nystrom } from './mra-nystrom';
import { onnxruntime } from './onnxruntime';
import { prescoring } from './prescoring';
import { ranks } from './ranks';
import { reading } from './reading';
import { rectools } from './rectools';
import { reformer } from './reformer';
import { sada } from './sada';
import { sampling } from './sampling';
import { sasrec } from './sasrec';
import { server } from './server';
import { catalogue, evaluate, recommend } from './serving';
import { soak } from './soak';
import { star } from './star';
import { sparsePrefill } from './stem-flash-prefill-anchor';
import { tokenTiming, verify } from './token-timing';
import { treeformerAttention, treeformerCoarse } from './treeformer';
import { vcc, vccLengths, vccMemory } from './vcc';
import { zeta, zetaCrossover } from './zeta';

/** By the name given on the command line, in the order of a full run. */
export const workloads: Record<string, Workload> = {
  sasrec,
  rectools,
  ranks,
  attention,
  'attention-memory': attentionMemory,
  lengths,
  matmul,
  'lm-step': lmStep,
  lora,
  decode,
  llama,
  sampling,
  'decode-types': decodeTypes,
  recommend,
  catalogue,
  evaluate,
  server,
  onnxruntime,
  sada,
  reformer,
  treeformer: treeformerAttention,
  'treeformer-coarse': treeformerCoarse,
  zeta,
  'zeta-crossover': zetaCrossover,
  'long-presets': longPresets,
  nystrom,
  mra,
  star,
  prescoring,
  vcc,
  'vcc-memory': vccMemory,
  'vcc-lengths': vccLengths,
  'sparse-prefill': sparsePrefill,
  mminference,
  'token-timing': tokenTiming,
  verify,
  soak,
  reading,
  lisa,
  'lisa-lengths': lisaLengths,
  'lisa-online': lisaOnline,
  'lisa-catalogue': lisaCatalogue,
};
