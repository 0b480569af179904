/** Finds PyTorch, and runs the scripts of bench/peer/ in their fastest forms. */
import { join } from 'node:path';
import { ask, messageOf } from './process';
import type { Measurement, Memory, PeerContender } from './workload';

export interface Peer {
  versions: string;
  threads: number;
}

const installed: { python: string } = require('../scripts/peer-python.cjs');
export const python = process.env.LONGSPAN_PYTHON || installed.python;

/** By default glibc hands large blocks back to the system, and PyTorch then faults their pages in at every step. */
const keepMemory = { MALLOC_MMAP_MAX_: '0', MALLOC_TRIM_THRESHOLD_: String(2 ** 34) };

function callScript<Answer>(script: string, call: string, parameters: object, threads: number): Answer {
  const pools = ['OMP', 'MKL'].map((pool) => [`${pool}_NUM_THREADS`, String(threads)]);
  const env = { ...keepMemory, ...process.env, ...Object.fromEntries(pools) };
  return ask([python, '-B', join(__dirname, 'peer', 'main.py')], { script, call, parameters, threads }, env);
}

export function findPeer(threads: number): Peer {
  try {
    return { versions: callScript<{ versions: string }>('versions', 'measure', {}, threads).versions, threads };
  } catch (error) {
    throw new Error(
      `Cannot run PyTorch with ${python}: ${messageOf(error).split('\n').at(-1)}\n` +
        'Run `node scripts/setup-peer.mjs`, set LONGSPAN_PYTHON to a Python that has PyTorch 2.13, or pass --no-peer.',
    );
  }
}

/** The forms are tried in a process of their own, so that the losers' memory does not count against the winner. */
export async function measurePeer({ threads }: Peer, contender: PeerContender): Promise<Measurement & Memory> {
  const { script, hasForms } = contender;
  const parameters = await contender.parameters();
  if (!hasForms) return callScript(script, 'measure', parameters, threads);
  const trials = callScript<Record<string, number>>(script, 'try_forms', parameters, threads);
  const [form] = Object.keys(trials).sort((a, b) => trials[a] - trials[b]);
  const result = callScript<Measurement & Memory>(script, 'measure', { ...parameters, form }, threads);
  return { ...result, notes: { ...result.notes, Form: form }, trials };
}
